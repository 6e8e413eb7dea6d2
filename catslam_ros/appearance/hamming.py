"""Searches among 256-bit descriptors. The loops are laid out so that LLVM vectorises them."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

BITS = 256
DISTINCT_RATIO = 0.7
# A 32-bit key packs the distance above the index, so that one `min` finds both.
_SHIFT = 22
_INDEX = (1 << _SHIFT) - 1
_NO_KEY = np.int32(BITS + 1 << _SHIFT)


def _count_bits(_context: Any, _value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


popcount: Any = intrinsic(_count_bits)


def lanes(descriptors: Array) -> Array:
    """Rows of 32 bytes as the four rows of 64-bit columns that the kernels take."""
    return np.array(np.ascontiguousarray(descriptors).view(np.uint64).T, order="C")


@njit(inline="always")
def column(pool: Array, index: int) -> Any:
    """One descriptor of `lanes`, as a tuple that stays in registers through a loop."""
    return pool[0, index], pool[1, index], pool[2, index], pool[3, index]


@njit(inline="always")
def distance(descriptor: Any, pool: Array, index: Any) -> Any:
    """In bits, between a `column` and one descriptor of a pool."""
    a, b, c, d = descriptor
    half = popcount(a ^ pool[0, index]) + popcount(b ^ pool[1, index])
    return half + popcount(c ^ pool[2, index]) + popcount(d ^ pool[3, index])


@njit(inline="always")
def _pop_least(keys: Array) -> Any:
    least = _NO_KEY
    for i in range(len(keys)):
        least = min(least, keys[i])
    keys[least & _INDEX] = _NO_KEY
    return least


@njit("i8[:, ::1](u8[:, ::1], u8[:, ::1], i8)", cache=True, nogil=True)
def nearest(query: Array, pool: Array, count: int) -> Array:
    """The indices of each query's `count` nearest, in order. Both arguments are `lanes`."""
    keys = np.empty(pool.shape[1], np.int32)
    best = np.empty((query.shape[1], min(count, len(keys))), np.int64)
    for row in range(len(best)):
        descriptor = column(query, row)
        for i in range(len(keys)):
            keys[i] = (distance(descriptor, pool, i) << _SHIFT) + i
        for rank in range(best.shape[1]):
            best[row, rank] = _pop_least(keys) & _INDEX
    return best


@njit("i8[::1](u8[:, ::1], u8[:, ::1], i8[::1], i8[::1], i8[::1])", cache=True, nogil=True)
def _nearest_within(query: Array, pool: Array, starts: Array, rows: Array, cells: Array) -> Array:
    best = np.full(query.shape[1], _NO_KEY)
    for visit, row in enumerate(rows):
        descriptor = column(query, row)
        least = best[row]
        # Unsigned, so that no test for a negative index stops the loop from vectorising.
        for i in range(np.uint64(starts[cells[visit]]), np.uint64(starts[cells[visit] + 1])):
            least = min(least, np.int32((distance(descriptor, pool, i) << _SHIFT) + np.int64(i)))
        best[row] = least
    return best & _INDEX


def nearest_within(query: Array, pool: Array, starts: Array, cells: Array) -> Array:
    """Each query's nearest among its own `cells`, cell c being `pool[starts[c]:starts[c + 1]]`."""
    # In the order of the cells, so that each is read from memory once.
    order = np.argsort(cells.astype(np.uint16), axis=None, kind="stable")
    return _nearest_within(query, pool, starts, order // cells.shape[1], cells.take(order))


@njit("UniTuple(i8[::1], 2)(u8[:, ::1], u8[:, ::1], f8, b1[:, ::1])", cache=True, nogil=True)
def _mutual(first: Array, second: Array, ratio: float, allowed: Array) -> tuple[Array, Array]:
    """Each distance is computed once, and serves the search in both directions."""
    keys = np.empty(second.shape[1], np.int32)
    backward = np.full(len(keys), _NO_KEY)
    forward, is_clear = np.empty(first.shape[1], np.int64), np.empty(first.shape[1], np.bool_)
    for row in range(len(forward)):
        descriptor = column(first, row)
        for i in range(len(keys)):
            keys[i] = (distance(descriptor, second, i) << _SHIFT) + i
        for i in range(allowed.shape[1]):
            keys[i] = keys[i] if allowed[row, i] else _NO_KEY + i
        for i in range(len(keys)):
            backward[i] = min(backward[i], np.int32(keys[i] - i + row))
        best = _pop_least(keys)
        forward[row] = best & _INDEX
        is_clear[row] = best >> _SHIFT < ratio * (_pop_least(keys) >> _SHIFT)
    kept = np.flatnonzero(is_clear & (backward[forward] & _INDEX == np.arange(len(forward))))
    return kept, forward[kept]


def match(
    first: Array, second: Array, ratio: float = 0.9, allowed: Array | None = None
) -> tuple[Array, Array]:
    """Rows of two descriptor arrays that choose each other, clearly ahead of the runner-up.

    If `allowed` is given, a row has only the partners that its row of that table marks.
    """
    if len(first) < 2 or len(second) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    table = np.zeros((0, 0), bool) if allowed is None else np.ascontiguousarray(allowed)
    return _mutual(lanes(first), lanes(second), ratio, table)


def count_distinct(first: Array, second: Array) -> int:
    """How many matches are so far ahead of the runner-up that unrelated views have hardly any."""
    return len(match(first, second, DISTINCT_RATIO)[0])
