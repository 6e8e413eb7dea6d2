"""The words of every keyframe, and the appearance between keyframes (eq. 30)."""

import numpy as np
from numba import njit

from catslam_ros.appearance.likelihood import Observation
from catslam_ros.arrays import Array
from catslam_ros.buffers import Growing


@njit(inline="always", fastmath=True)
def _log_product(words: Array, gains: Array, share: float) -> float:
    """The sum of log(1 + share * gain), with one log for many factors."""
    total = 0.0
    for start in range(0, len(words), 32):  # 32 factors cannot leave a double's range.
        product = 1.0
        for word in words[start : start + 32]:
            product *= 1.0 + share * gains[word]
        total += np.log(product)
    return total


@njit("f8[::1](u2[::1], i8[:, ::1], f4[::1], f8[::1])", cache=True, nogil=True, fastmath=True)
def _log_gains(words: Array, bounds: Array, gains: Array, positions: Array) -> Array:
    totals = np.empty(len(positions))
    for row, position in enumerate(positions):
        index = int(position)
        fraction = position - index
        start, _, kept, _, stop = bounds[index]
        total = _log_product(words[start:kept], gains, 1.0 - fraction)
        total += _log_product(words[kept:stop], gains, 1.0)
        if fraction > 0:
            start, old, _, new, stop = bounds[index + 1]
            total += _log_product(words[start:old], gains, fraction)
            total += _log_product(words[new:stop], gains, fraction)
        totals[row] = total
    return totals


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
        """Add a keyframe. Returns its words, those that the previous keyframe lacks coming first."""
        inherited = np.zeros(len(words), bool)
        if len(self):
            bounds = self._bounds.rows[-1]
            start, old, stop = bounds[0], bounds[1], bounds[4]
            previous = self._words.rows[start:stop]
            inherited, kept = np.isin(words, previous), np.isin(previous, words)
            was_inherited = np.arange(start, stop) >= old
            runs = np.where(kept, 3 - was_inherited, was_inherited)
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
