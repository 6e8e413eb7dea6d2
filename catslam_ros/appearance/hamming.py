"""Searches among 256-bit descriptors. The loops are laid out so that LLVM vectorises them."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

BITS = 256
DISTINCT_RATIO = 0.7
_SHIFT = 32  # A key packs the distance above the index, so one `min` finds both.


def _count_bits(_context: Any, _value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


popcount: Any = intrinsic(_count_bits)


def lanes(descriptors: Array) -> Array:
    """Rows of 32 bytes as the four rows of 64-bit columns that the kernels take."""
    return np.array(np.ascontiguousarray(descriptors).view(np.uint64).T, order="C")


@njit(inline="always")
def _score(query: Array, row: int, pool: Array, start: int, stop: int, keys: Array) -> None:
    a, b, c, d = query[0, row], query[1, row], query[2, row], query[3, row]
    pa, pb = pool[0, start:stop], pool[1, start:stop]
    pc, pd = pool[2, start:stop], pool[3, start:stop]
    for i in range(stop - start):
        bits = popcount(a ^ pa[i]) + popcount(b ^ pb[i]) + popcount(c ^ pc[i]) + popcount(d ^ pd[i])
        keys[i] = (bits << _SHIFT) + start + i


@njit(inline="always")
def _least(keys: Array, count: int) -> int:
    least = BITS + 1 << _SHIFT
    for i in range(count):
        least = min(least, keys[i])
    return least


@njit("i8[:, ::1](u8[:, ::1], u8[:, ::1], i8)", cache=True, nogil=True)
def _nearest(query: Array, pool: Array, count: int) -> Array:
    size = pool.shape[1]
    keys, best = np.empty(size, np.int64), np.empty((query.shape[1], count), np.int64)
    for row in range(query.shape[1]):
        _score(query, row, pool, 0, size, keys)
        for rank in range(count):
            best[row, rank] = _least(keys, size)
            keys[best[row, rank] & 0xFFFFFFFF] = BITS + 1 << _SHIFT
    return best


@njit("i8[::1](u8[:, ::1], u8[:, ::1], i8[::1], i8[:, ::1])", cache=True, nogil=True)
def _nearest_within(query: Array, pool: Array, starts: Array, cells: Array) -> Array:
    keys = np.empty(pool.shape[1], np.int64)
    best = np.full(query.shape[1], BITS + 1 << _SHIFT)
    for row in range(query.shape[1]):
        for cell in cells[row]:
            _score(query, row, pool, starts[cell], starts[cell + 1], keys)
            best[row] = min(best[row], _least(keys, starts[cell + 1] - starts[cell]))
    return best


@njit("i8[:, ::1](u8[:, ::1], u8[:, ::1], b1[:, ::1])", cache=True, nogil=True)
def _two_nearest_among(query: Array, pool: Array, allowed: Array) -> Array:
    size = pool.shape[1]
    keys, best = np.empty(size, np.int64), np.empty((query.shape[1], 2), np.int64)
    for row in range(query.shape[1]):
        _score(query, row, pool, 0, size, keys)
        for i in range(size):
            keys[i] = keys[i] if allowed[row, i] else BITS + 1 << _SHIFT
        for rank in range(2):
            best[row, rank] = _least(keys, size)
            keys[best[row, rank] & 0xFFFFFFFF] = BITS + 1 << _SHIFT
    return best


def nearest(query: Array, pool: Array, count: int = 1) -> tuple[Array, Array]:
    """Indices and distances of each query's `count` nearest. Both arguments are `lanes`."""
    keys = _nearest(query, pool, min(count, pool.shape[1]))
    return keys & 0xFFFFFFFF, keys >> _SHIFT


def nearest_within(query: Array, pool: Array, starts: Array, cells: Array) -> Array:
    """Each query's nearest among its own `cells`, cell c being `pool[starts[c]:starts[c + 1]]`."""
    return np.asarray(_nearest_within(query, pool, starts, cells) & 0xFFFFFFFF)


def match(first: Array, second: Array, ratio: float = 0.9) -> tuple[Array, Array]:
    """Rows of two descriptor arrays that choose each other, clearly ahead of the runner-up."""
    if len(first) < 2 or len(second) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    first, second = lanes(first), lanes(second)
    forward, distances = nearest(first, second, 2)
    backward = nearest(second, first)[0][:, 0]
    mutual = backward[forward[:, 0]] == np.arange(len(forward))
    kept = np.flatnonzero(mutual & (distances[:, 0] < ratio * distances[:, 1]))
    return kept, forward[kept, 0]


def match_among(
    first: Array, second: Array, allowed: Array, ratio: float = 0.9
) -> tuple[Array, Array]:
    """As `match`, but a row has only the partners that its row of `allowed` marks."""
    if not allowed.any():
        return np.zeros(0, int), np.zeros(0, int)
    first, second = lanes(first), lanes(second)
    keys = _two_nearest_among(first, second, np.ascontiguousarray(allowed))
    forward, distances = keys[:, 0] & 0xFFFFFFFF, keys >> _SHIFT
    backward = _two_nearest_among(second, first, allowed.T.copy())[:, 0] & 0xFFFFFFFF
    mutual = backward[forward] == np.arange(len(forward))
    kept = np.flatnonzero(mutual & (distances[:, 0] < ratio * distances[:, 1]))
    return kept, forward[kept]


def count_distinct(first: Array, second: Array) -> int:
    """How many matches are so far ahead of the runner-up that unrelated views have hardly any."""
    return len(match(first, second, DISTINCT_RATIO)[0])
