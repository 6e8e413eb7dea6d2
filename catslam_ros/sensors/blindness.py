"""Tells an image that holds only the sensor's noise from one that shows a scene.

Noise is correlated over a few pixels at most, so its power is the same at all coarser scales,
where a scene's rises with the scale. A carpet's does not rise either, but a carpet moves as one.
"""

from functools import lru_cache
from typing import Literal, TypeAlias

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image

Blindness: TypeAlias = Literal["black", "saturated", "only noise"]

BLANK_SIGMA, BLACK, WHITE = 2.5, 25, 230
"""In grey levels."""
CELLS = 48
"""An image is reduced to at least this many cells a side."""
MIN_SIDE_PX = 32
"""A smaller image has too few scales to compare."""
MIN_RISE = 4.5
"""Of the power, for each band above the fine one. Noise has 1 to 2, and real scenes 7 or more."""
ROUNDING_POWER = 0.25
MAX_NOISE_POWER = 250.0**2
"""As of noise with a sigma of 40 grey levels, in grains 6 pixels wide."""
MIN_PEAK_SIGMAS = 7.0
"""Of the correlation of two images, over all shifts. Chance reaches 4 or 5."""
MEMORY_IMAGES, SAME_TEXTURE = 30, 0.25
"""A texture that has moved is trusted for so many unrelated images, as in a quick turn, while its
brightness and contrast stay within this share."""

# A band is a set of products of two basis functions, by their orders down and across the image.
# Row and column noise, vignetting and amplifier glow have a low order in one direction or in both.
_ORDERS, _SMOOTH = 40, 8
_LESSER, _GREATER = np.sort(np.indices((_ORDERS, _ORDERS)), axis=0)
_BANDS = np.array(
    [
        (_GREATER > 0) & (_GREATER < 4),
        (_LESSER >= 2) & (_GREATER >= _SMOOTH) & (_GREATER < 13),
        _LESSER >= 20,
    ]
)


def blankness(image: Image) -> Literal["black", "saturated"] | None:
    """Whether an image is flat at either end of its range."""
    mean, sigma = (value.item() for value in cv2.meanStdDev(image[::4, ::4].copy()))
    if sigma >= BLANK_SIGMA or BLACK <= mean <= WHITE:
        return None
    return "black" if mean < BLACK else "saturated"


class BlindnessTest:
    """A test of one camera's images, in their order."""

    def __init__(self) -> None:
        self._last: Image | None = None
        self._texture = np.zeros(2)
        """The brightness and contrast of the last image that showed itself by moving."""
        self._trusted_images = 0

    def add(self, image: Image) -> Blindness | None:
        """Why the image shows nothing, if that is so."""
        last = self._last
        self._last = image
        if fault := blankness(image):
            return fault
        if min(image.shape) < MIN_SIDE_PX:
            return None
        # One pixel of each cell settles most images. A dim scene needs the noise averaged away.
        down, across = _cell_px(image)
        if _rises(_band_powers(image[::down, ::across])):
            return None
        cells = _averaged(image)
        powers = _band_powers(cells)
        if _rises(powers) or powers[1] * down * across > MAX_NOISE_POWER:
            return None
        if last is not None and last.shape == image.shape and self._moves(cells, last):
            return None
        return "only noise"

    def _moves(self, cells: Array, last: Image) -> bool:
        """Whether this is a texture that moves, or that lately did."""
        phases = np.fft.rfft2(cells) * np.fft.rfft2(_averaged(last)).conj()
        phases /= np.abs(phases) + 1
        texture = np.array([cells.mean(), cells.std()])
        # A pattern that is fixed in the sensor correlates equally at opposite shifts, so it adds
        # nothing to the imaginary part.
        if _has_peak(np.fft.irfft2(1j * phases.imag, cells.shape)):
            self._texture = texture
            self._trusted_images = MEMORY_IMAGES
        elif _has_peak(np.fft.irfft2(phases, cells.shape)):
            self._last = last  # The view stands still, or creeps until its shift adds up.
        else:
            self._trusted_images -= 1
        if not np.allclose(texture, self._texture, rtol=SAME_TEXTURE):
            self._trusted_images = 0
        return self._trusted_images > 0


def _cell_px(image: Image) -> tuple[int, int]:
    return max(image.shape[0] // CELLS, 1), max(image.shape[1] // CELLS, 1)


def _averaged(image: Image) -> Array:
    down, across = _cell_px(image)
    sums = cv2.integral(image, sdepth=cv2.CV_32S)[::down, ::across]
    return np.asarray(np.diff(np.diff(sums, axis=0), axis=1) / (down * across))


def _band_powers(cells: Array) -> Array:
    """The mean power in the coarse, the middle and the fine band."""
    down, across = map(_basis, cells.shape)
    return np.asarray(_band_weights(*cells.shape) @ ((down.T @ cells @ across) ** 2).ravel())


def _rises(powers: Array) -> bool:
    coarse, middle, fine = powers.tolist()
    return bool(min(coarse / MIN_RISE, middle) > MIN_RISE * (fine + ROUNDING_POWER))


def _has_peak(correlation: Array) -> bool:
    # Identical images leave only rounding errors in the imaginary part.
    return bool(correlation.max() > MIN_PEAK_SIGMAS * correlation.std() + 1e-6)


@lru_cache(16)
def _basis(count: int) -> Array:
    """Orthonormal cosines, by order. The lowest are polynomials, which fit any smooth shading."""
    places = (np.arange(count)[:, None] + 0.5) / count
    orders = np.arange(_ORDERS)
    columns = np.cos(np.pi * places * orders)
    columns[:, :_SMOOTH] = (2 * places - 1) ** orders[:_SMOOTH]
    return np.asarray(np.linalg.qr(columns)[0])


@lru_cache(16)
def _band_weights(rows: int, columns: int) -> Array:
    members = _BANDS[:, :rows, :columns].reshape(len(_BANDS), -1)
    return np.asarray(members / members.sum(axis=1, keepdims=True))
