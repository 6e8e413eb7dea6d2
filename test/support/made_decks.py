"""Things that are fixed in an image, and the scenes that pass behind them."""

from functools import cache

import cv2
import numpy as np

DECK_SHARE = 0.3


@cache
def clutter(height, width, seed=0, size_px=30):
    """Overlapping boxes and discs, with corners all over."""
    rng, image = np.random.default_rng(seed), np.full((height, width), 120, np.uint8)
    for number in range(12 * height * width // size_px**2):
        x, y, grey = (int(rng.integers(most)) for most in (width, height, 256))
        across, down = rng.integers(size_px // 6, size_px, 2).tolist()
        if number % 3:
            cv2.rectangle(image, (x, y), (x + across, y + down), grey, -1)
        else:
            cv2.circle(image, (x, y), across // 2, grey, -1)
    return cv2.GaussianBlur(image, (0, 0), 0.8)


def noisy(image, seed):
    noise = np.random.default_rng(seed).standard_normal(image.shape, np.float32)
    return np.clip(image + 1.5 * noise, 0, 255).astype(np.uint8)


def with_deck(image, seed=0, disparity_px=0, light=1.0):
    """The robot's body fills the bottom of the image. `seed` is that of the sensor's noise."""
    rows, width = round(DECK_SHARE * len(image)), image.shape[1]
    deck = clutter(rows, width + 100, seed=99)[:, disparity_px : disparity_px + width]
    return np.vstack([image[:-rows], noisy(light * deck, seed)])


def panned(step):
    """A 320x240 view that slides sideways, as in a turn."""
    return noisy(clutter(240, 2400)[:, 24 * step : 24 * step + 320], step)


def rolled(image, roll_deg, size=(360, 280)):
    """The middle of an image, with its rows turned clockwise."""
    middle = np.subtract(image.shape[::-1], 1) / 2
    turn = cv2.getRotationMatrix2D(middle, -float(roll_deg), 1)
    turn[:, 2] += np.subtract(size, 1) / 2 - middle
    return cv2.warpAffine(image, turn, size, borderMode=cv2.BORDER_REFLECT)
