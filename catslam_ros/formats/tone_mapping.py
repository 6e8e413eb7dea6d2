"""Turns a camera's 16-bit images into 8 bits, steadily from one frame to the next.

Nothing says how many of the 16 bits are in use. A camera may fill 10, 12 or 14 of them, and a
thermal camera only a narrow band far above zero. Colour is then matched to the resulting grey.
"""

from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image

LEVELS = 256
SAMPLES = 20_000
MIN_CONTRAST = 16
"""In counts. An image with less shows only noise, and says nothing about the camera's range."""
MAX_BLACK_LEVEL = 1024
"""In counts. A thermal camera's coldest pixel is above this."""
MAX_STEP = 64
"""One count of 10 bits that are stored in the high ones."""
GLIDE = 0.01
"""The share of the window's width by which each of its ends may move in one frame."""


class _Spread(NamedTuple):
    """The values of one image, without its hot pixels and its black border."""

    low: int
    lower_quartile: int
    upper_quartile: int
    high: int
    step: int
    """One count: the least difference between two values that the sensor can give."""
    is_thermal: bool


class ToneMap:
    """The window of one camera's values that become black to white.

    An ordinary camera's window starts at zero, and only widens, so that darkness stays dark. A
    thermal camera's follows the scene. Both move slowly, unless a quarter of the image is outside.
    """

    def __init__(self, left: "ToneMap | None" = None) -> None:
        """A stereo camera's right side shares the window of its `left`, unless that is thermal."""
        self._left = left
        self._window: tuple[int, int] | None = None
        self._is_thermal = False
        self._ceiling = LEVELS
        """The power of two above every value seen so far."""

    def __call__(self, pixels: Array) -> Image:
        """Grey, colour or a mosaic. 8 bits come back as they are."""
        if pixels.dtype == np.uint8:
            return pixels
        left = self._left
        shared = left._window if left and not left._is_thermal else None
        return _table(*(shared or self._follow(_spread(pixels))))[pixels]

    def _follow(self, seen: _Spread) -> tuple[int, int]:
        span = seen.high - seen.low
        if span < MIN_CONTRAST * seen.step:
            return self._window or (0, min(_ceiling(max(seen.high, 4095 * seen.step)), 2**16))
        self._ceiling = max(self._ceiling, _ceiling(seen.high))
        # One count is never stretched over several levels, since that would show only noise.
        least = LEVELS * seen.step
        low, high = self._window or (0, 0)
        if seen.lower_quartile < low or seen.upper_quartile >= high:
            self._is_thermal = seen.is_thermal
            margin = max(span // 8, (least - span + 1) // 2)
            around = seen.low - margin, seen.high + margin
            self._window = around if self._is_thermal else (0, self._ceiling)
            return self._window
        if self._is_thermal:
            slack = max(span // 2, least - span)
            ends = np.clip(
                (low, high), (seen.low - slack, seen.high), (seen.low, seen.high + slack)
            )
        else:
            ends = np.array((0, max(high, seen.high + 1)))
        most = round(GLIDE * (high - low))
        low, high = np.clip(ends, (low - most, high - most), (low + most, high + most)).tolist()
        self._window = low, high
        return self._window


def _spread(pixels: Array) -> _Spread:
    stride = int(np.sqrt(pixels.shape[0] * pixels.shape[1] / SAMPLES)) | 1  # Odd, for a mosaic.
    sample = cv2.medianBlur(np.ascontiguousarray(pixels[::stride, ::stride]), 3)
    sample = sample[1:-1, 1:-1] if min(sample.shape[:2]) > 2 else sample
    values = sample[sample > 0]
    if not len(values):
        return _Spread(0, 0, 0, 0, 1, False)
    used_bits = int(np.bitwise_or.reduce(values))
    step = min(used_bits & -used_bits, MAX_STEP)
    percentiles = np.percentile(values, (0.5, 5, 25, 75, 95, 99.5), method="nearest")
    low, cool, lower_quartile, upper_quartile, warm, high = percentiles.tolist()
    bulk = warm - cool
    is_thermal = low > max(bulk, MAX_BLACK_LEVEL * step) and 4 * bulk < _ceiling(warm)
    if is_thermal:  # A flame would take up the whole range.
        low = max(low, cool - bulk // 2)
        high = min(high, warm + bulk // 2)
    return _Spread(low, lower_quartile, upper_quartile, high, step, is_thermal)


def _ceiling(value: int) -> int:
    """Sensors have an even number of bits."""
    bits = value.bit_length()
    return 1 << bits + bits % 2


@lru_cache(maxsize=16)
def _table(low: int, high: int) -> Image:
    levels = (np.arange(2**16) - low) * LEVELS // (high - low)
    return np.asarray(levels.clip(0, LEVELS - 1), np.uint8)


def tone_maps(count: int, is_stereo: bool) -> list[ToneMap]:
    """One for each camera of a rig, or for each side of a stereo camera."""
    first = ToneMap()
    return [first, *(ToneMap(first if is_stereo else None) for _ in range(count - 1))]


def matched(rgb: Array, grey: Image) -> Image:
    """`rgb`, nudged so that OpenCV turns it into exactly `grey`.

    Decoders round differently. This way a node that is sent the colour image finds the same
    features as a run that read the grey one.
    """
    if rgb.dtype != np.uint8:
        rgb = _in_8_bits(rgb, grey)
    if rgb.shape[:2] != grey.shape:
        rgb = cv2.resize(rgb, grey.shape[::-1], interpolation=cv2.INTER_AREA)
    rgb = rgb.copy()
    pixels = rgb.reshape(-1, 3)
    wanted = grey.ravel()
    rows = np.flatnonzero(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY).ravel() != wanted)
    # A channel at its limit cannot take its share, so a few pixels need several rounds.
    while len(rows):
        lack = wanted[rows].astype(np.int16) - _grey(pixels[rows])
        pixels[rows] = np.clip(pixels[rows] + lack[:, None], 0, 255)
        rows = rows[_grey(pixels[rows]) != wanted[rows]]
    return rgb


def _in_8_bits(rgb: Array, grey: Image) -> Image:
    """By the shift that makes it about as bright as `grey`."""
    ratio = (np.median(_grey(rgb[::4, ::4].reshape(-1, 3))) + 1) / (np.median(grey[::4, ::4]) + 1)
    return np.asarray(np.minimum(rgb >> max(round(np.log2(ratio)), 0), 255), np.uint8)


def _grey(pixels: Image) -> Image:
    return cv2.cvtColor(pixels[None], cv2.COLOR_RGB2GRAY)[0]
