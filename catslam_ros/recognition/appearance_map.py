"""The words of every keyframe, and the appearance between keyframes (eq. 30)."""

import numpy as np

from catslam_ros.appearance.likelihood import Observation
from catslam_ros.appearance.vocabulary import MAX_WORDS
from catslam_ros.arrays import Array, Growing
from catslam_ros.runtime.kernels import njit

_FACTORS_PER_LOG = 48
"""Even at a million each, this many stay within a double's range."""


@njit(inline="always", fastmath=True)
def _log_product(words: Array, start: int, stop: int, gains: Array, share: float) -> float:
    """The sum of log(1 + share * gain) over a run of words, with one log for many factors."""
    total = 0.0
    for first in range(start, stop, _FACTORS_PER_LOG):
        product = 1.0
        # Unsigned, so that no test for a negative index stops the loop from vectorising.
        for slot in range(np.uint64(first), np.uint64(min(first + _FACTORS_PER_LOG, stop))):
            product *= 1.0 + share * gains[words[slot]]
        total += np.log(product)
    return total


@njit("f8[::1](u2[::1], i8[:, ::1], f4[::1], f8[::1])", cache=True, nogil=True, fastmath=True)
def _log_gains(words: Array, bounds: Array, gains: Array, positions: Array) -> Array:
    totals = np.empty(len(positions))
    for row in range(len(positions)):
        here = int(positions[row])
        fraction, ahead = positions[row] - here, here + 1
        total = _log_product(words, bounds[here, 0], bounds[here, 2], gains, 1.0 - fraction)
        total += _log_product(words, bounds[here, 2], bounds[here, 4], gains, 1.0)
        if fraction > 0:
            total += _log_product(words, bounds[ahead, 0], bounds[ahead, 1], gains, fraction)
            total += _log_product(words, bounds[ahead, 3], bounds[ahead, 4], gains, fraction)
        totals[row] = total
    return totals


@njit("void(u2[::1], i8[:, ::1], u2[::1], u1[::1])", cache=True)
def _store(words: Array, bounds: Array, new: Array, marks: Array) -> None:
    """Store `new` as the last keyframe's words, and group them and the previous keyframe's."""
    start = len(words) - len(new)
    first, inherited = (bounds[-2, 0], bounds[-2, 1]) if len(bounds) > 1 else (start, start)
    previous = words[first:start].copy()
    for word in new:
        marks[word] = 1
    runs, ends = np.empty(len(previous), np.uint8), np.zeros(5, np.int64)
    for slot, word in enumerate(previous):
        was_inherited = int(first + slot >= inherited)
        runs[slot] = 3 - was_inherited if marks[word] else was_inherited
        ends[runs[slot] + 1] += 1
        marks[word] *= 2
    ends = first + ends.cumsum()
    if len(bounds) > 1:
        bounds[-2] = ends
    shared = ends[4] - ends[2]
    for slot, word in enumerate(previous):
        words[ends[runs[slot]]] = word
        ends[runs[slot]] += 1
    bounds[-1] = len(words)
    bounds[-1, 0], bounds[-1, 1] = start, len(words) - shared
    cursors = bounds[-1, :2].copy()
    for word in new:
        words[cursors[marks[word] - 1]] = word
        cursors[marks[word] - 1] += 1
        marks[word] = 0


class AppearanceMap:
    """The store of every keyframe's words, which scores an observation anywhere on the trajectory.

    A keyframe's words lie in four contiguous groups, by which neighbours share them: neither, the
    previous keyframe, both, the next. A place between two keyframes then needs no merging of word
    lists.
    """

    def __init__(self) -> None:
        self._words = Growing(np.uint16)
        self._bounds = Growing(np.int64, 5)
        self._marks = np.zeros(MAX_WORDS, np.uint8)

    def __len__(self) -> int:
        return len(self._bounds)

    def append(self, words: Array) -> Array:
        """Add distinct words. Returns its words, with those of the previous keyframe last."""
        stored = self._words.add(len(words))
        self._bounds.add(1)
        _store(self._words.rows, self._bounds.rows, words.astype(np.uint16), self._marks)
        return stored.copy()

    def word_counts(self, positions: Array) -> Array:
        bounds = self._bounds.rows[positions.round().astype(int)]
        return np.asarray(bounds[:, 4] - bounds[:, 0])

    def log_likelihoods(self, observation: Observation, positions: Array) -> Array:
        """Eq. 36 at continuous keyframe indices, relative to a mean-field new place."""
        positions = np.clip(positions, 0.0, len(self) - 1.0)
        gains = _log_gains(self._words.rows, self._bounds.rows, observation.gains, positions)
        return np.asarray(observation.log_blank + gains)
