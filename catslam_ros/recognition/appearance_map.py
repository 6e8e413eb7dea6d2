"""The words of every keyframe, and the appearance between keyframes (eq. 30)."""

import numpy as np
from numba import njit

from catslam_ros.appearance.likelihood import Observation
from catslam_ros.appearance.vocabulary import MAX_WORDS
from catslam_ros.arrays import Array
from catslam_ros.buffers import Growing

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


def _among(words: Array, others: Array) -> Array:
    present = np.zeros(MAX_WORDS, bool)
    present[others] = True
    return np.asarray(present[words])


class AppearanceMap:
    """A keyframe's words lie in four runs, by which neighbours share them: neither, the previous
    keyframe, both, the next. A place between two keyframes then needs no merging of word lists.
    """

    def __init__(self) -> None:
        self._words = Growing(np.uint16)
        self._bounds = Growing(np.int64, 5)

    def __len__(self) -> int:
        return len(self._bounds)

    def append(self, words: Array) -> Array:
        """Add a keyframe. Returns its words, with those of the previous keyframe last."""
        inherited = np.zeros(len(words), bool)
        if len(self):
            bounds = self._bounds.rows[-1]
            start, old, stop = bounds[0], bounds[1], bounds[4]
            previous = self._words.rows[start:stop]
            inherited, kept = _among(words, previous), _among(previous, words)
            was_inherited = np.arange(start, stop) >= old
            runs = np.where(kept, 3 - was_inherited, was_inherited).astype(np.uint8)
            previous[:] = previous[np.argsort(runs, kind="stable")]
            bounds[1:] = start + np.bincount(runs, minlength=4).cumsum()
        start, stop = len(self._words), len(self._words) + len(words)
        self._bounds.append([start, stop - inherited.sum(), stop, stop, stop])
        stored = self._words.add(len(words))
        stored[:] = np.concatenate([words[~inherited], words[inherited]])
        return stored.copy()

    def word_counts(self, positions: Array) -> Array:
        bounds = self._bounds.rows[positions.round().astype(int)]
        return np.asarray(bounds[:, 4] - bounds[:, 0])

    def log_likelihoods(self, observation: Observation, positions: Array) -> Array:
        """Eq. 36 at continuous keyframe indices, relative to a mean-field new place."""
        positions = np.clip(positions, 0.0, len(self) - 1.0)
        gains = _log_gains(self._words.rows, self._bounds.rows, observation.gains, positions)
        return np.asarray(observation.log_blank + gains)
