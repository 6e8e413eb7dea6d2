"""Turns a camera's 16-bit images into 8 bits, steadily from one frame to the next.

Nothing says how many of the 16 bits are in use. A camera may fill 10, 12 or 14 of them, and a
thermal camera only a narrow band far above zero.
"""

from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image

LEVELS, SAMPLES = 256, 20_000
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
    thermal camera's follows the scene. Either glides, unless a quarter of the image is outside it.
    """

    def __init__(self, left: "ToneMap | None" = None) -> None:
        """A stereo camera's right side shares the window of its `left`, unless that is thermal."""
        self._left = left
        self._window: tuple[int, int] | None = None
        self._is_thermal = False
        self._ceiling = LEVELS
        """Of the fewest bits that hold all that has been seen."""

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
            self._is_thermal, margin = seen.is_thermal, max(span // 8, (least - span + 1) // 2)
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
        low, high = max(low, cool - bulk // 2), min(high, warm + bulk // 2)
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
