"""Filtered look-ups in the texture atlas."""

from typing import Any

import numba
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit
from catslam_ros.simulation.textures import TILE_PX

TILE, U, V, BLUR_U, BLUR_V, WEIGHT, PIXEL = range(7)
"""The rows of a batch of taps. Positions and footprints are shares of the tile."""
BATCH = 512
"""Taps at a time: few enough to stay in the processor's first cache."""

_STRIDE = 2 * TILE_PX
_F4: Any = np.float32  # Numba widens to 64 bits unless every constant is cast
_I4: Any = np.int32


@njit(inline="always")
def _level(blur: float) -> float:
    """The footprint's log2 in texels, read from the float's bits, so linear within an octave."""
    texels = min(max(blur * _F4(TILE_PX), _F4(1)), _F4(TILE_PX - 1))
    return _F4(_F4(texels).view(np.int32) - _I4(127 << 23)) * _F4(2.0**-23)


@njit(inline="always")
def _texel(share: float, level: int) -> tuple[int, float]:
    """The rip-map's row or column before a position, and the way from there to the next."""
    size = _F4(_I4(_I4(TILE_PX) >> level))
    inside = min(max(share * size - _F4(0.5), _F4(0)), size - _F4(1))
    whole = np.floor(inside)
    return _I4(_F4(_STRIDE) - size - size + whole), inside - whole


@njit(inline="always")
def _bilinear(quad: int, x: float, y: float) -> float:
    """Interpolate four texels that are packed in the bytes of one number."""
    a, b = _F4(_I4(quad & 255)), _F4(_I4(quad >> 8 & 255))
    c, d = _F4(_I4(quad >> 16 & 255)), _F4(_I4(quad >> 24))
    return a + x * (b - a) + y * (c - a + x * (d - c - b + a))


@njit(
    (numba.u1[::1], numba.f4[::1], numba.i8, numba.f4[::1]),
    cache=True, fastmath=True, error_model="numpy",
)  # fmt: skip
def add_taps(atlas: Array, taps: Array, count: int, values: Array) -> None:
    """Add to each tap's pixel its tile's weighted mean over its footprint."""
    places, shares = np.empty(2 * BATCH, np.uint32), np.empty(6 * BATCH, np.float32)
    # The arithmetic has a loop of its own, which runs on vectors.
    for tap in range(count):
        level_u, level_v = _level(taps[BLUR_U * BATCH + tap]), _level(taps[BLUR_V * BATCH + tap])
        # Blend two of the four nearest levels, along the diagonal, for half of the work.
        blend = (level_u - np.floor(level_u) + level_v - np.floor(level_v)) * _F4(0.5)
        first = _I4(taps[TILE * BATCH + tap]) * _STRIDE
        u, v, weight = taps[U * BATCH + tap], taps[V * BATCH + tap], taps[WEIGHT * BATCH + tap]
        column, shares[tap] = _texel(u, _I4(level_u))
        row, shares[BATCH + tap] = _texel(v, _I4(level_v))
        places[tap] = (first + row) * _STRIDE + column
        column, shares[2 * BATCH + tap] = _texel(u, _I4(np.ceil(level_u)))
        row, shares[3 * BATCH + tap] = _texel(v, _I4(np.ceil(level_v)))
        places[BATCH + tap] = (first + row) * _STRIDE + column
        shares[4 * BATCH + tap], shares[5 * BATCH + tap] = weight - weight * blend, weight * blend
    # A texel and its right-hand neighbour are fetched side by side, and parted on vectors again.
    quads = np.empty(2 * BATCH, np.uint32)
    for level in range(2):
        for tap in range(count):
            at = np.uint64(places[level * BATCH + tap])
            below = at + np.uint64(_STRIDE)
            upper = np.uint32(atlas[at]) | np.uint32(atlas[at + np.uint64(1)]) << 8
            lower = np.uint32(atlas[below]) | np.uint32(atlas[below + np.uint64(1)]) << 8
            quads[level * BATCH + tap] = upper | lower << 16
    means = np.empty(BATCH, np.float32)
    for tap in range(count):
        fine = _bilinear(quads[tap], shares[tap], shares[BATCH + tap])
        coarse = _bilinear(quads[BATCH + tap], shares[2 * BATCH + tap], shares[3 * BATCH + tap])
        means[tap] = fine * shares[4 * BATCH + tap] + coarse * shares[5 * BATCH + tap]
    for tap in range(count):
        values[np.uint32(taps[PIXEL * BATCH + tap])] += means[tap]
