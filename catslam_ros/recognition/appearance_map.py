"""The words of every keyframe, and how well an image fits at and between them (eq. 30)."""

from dataclasses import replace

import numpy as np

from catslam_ros.appearance.likelihood import Observation
from catslam_ros.appearance.vocabulary import MAX_WORDS
from catslam_ros.arrays import Array, Growing
from catslam_ros.runtime.kernels import njit

PROBES = 100
CHANCE_SIGMAS = 3.0
"""The best of many unrelated places stands this far above a typical one."""
MAX_LENIENCE_SIGMAS = 2.5
"""However unlike the map an image is, a match must fit it nearly as well as an average place."""
SIGMA_PER_ROOT_WORD = 0.2
"""The spread that chance alone gives, for maps too small or too uniform to show it."""
_REORDERED = {"reassoc", "contract"}
"""The fast-math flags that let a product vectorise. The others would assume that none overflows."""


@njit(inline="always", fastmath=_REORDERED)
def _log_product(gains: Array, share: float) -> float:
    """The sum of log(1 + share * gain), with one log for as many factors as a double can hold."""
    total = 0.0
    start = 0
    length = len(gains)
    while start < len(gains):
        product = 1.0
        run = gains[start : start + length]
        for i in range(len(run)):
            product *= 1.0 + share * run[i]
        if 1e-250 < product < 1e250 or length == 1:
            total += np.log(product)
            start += length
        else:
            length = (length + 3) // 4
    return total


@njit("f8[::1](u2[::1], i8[:, ::1], f4[::1], f8[::1])", cache=True, nogil=True, fastmath=_REORDERED)
def _log_gains(words: Array, bounds: Array, gains: Array, positions: Array) -> Array:
    """Looking up the gains costs most, so all positions between two keyframes share one look-up."""
    totals, found = np.empty(len(positions)), np.empty(2 * MAX_WORDS)
    last, known, shared = -1, 0, 0.0
    for row in np.argsort(positions):
        here = int(positions[row])
        fraction = positions[row] - here
        ahead = min(here + 1, len(bounds) - 1)
        first = bounds[here, 0]
        leaving, staying = bounds[here, 2] - first, bounds[here, 4] - first
        if here != last:
            last = here
            known = 0
        needed = words[first + known : bounds[ahead if fraction > 0 else here, 4]]
        for slot in range(len(needed)):
            found[np.uint64(known + slot)] = gains[needed[slot]]
        if not known:
            shared = _log_product(found[leaving:staying], 1.0)
        known += len(needed)
        totals[row] = shared + _log_product(found[:leaving], 1.0 - fraction)
        if fraction > 0:
            totals[row] += _log_product(found[staying : bounds[ahead, 1] - first], fraction)
            onward = found[bounds[ahead, 3] - first : bounds[ahead, 4] - first]
            totals[row] += _log_product(onward, fraction)
    return totals


@njit("void(u2[::1], i8[:, ::1], u2[::1], u1[::1])", cache=True)
def _store(words: Array, bounds: Array, new: Array, marks: Array) -> None:
    """Store `new` as the last keyframe's words, and group them and the previous keyframe's."""
    start = len(words) - len(new)
    first, inherited = (bounds[-2, 0], bounds[-2, 1]) if len(bounds) > 1 else (start, start)
    previous = words[first:start].copy()
    for word in new:
        marks[word] = 1
    runs = np.empty(len(previous), np.uint8)
    ends = np.zeros(5, np.int64)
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
        self._has_image = Growing(bool)
        self._marks = np.zeros(MAX_WORDS, np.uint8)

    def __len__(self) -> int:
        return len(self._bounds)

    def append(self, words: Array, has_image: bool = True) -> Array:
        """Add distinct words. Returns its words, with those of the previous keyframe last."""
        stored = self._words.add(len(words))
        self._bounds.add(1)
        self._has_image.append(has_image)
        _store(self._words.rows, self._bounds.rows, words.astype(np.uint16), self._marks)
        return stored.copy()

    def word_counts(self, positions: Array) -> Array:
        bounds = self._bounds.rows.take(np.rint(positions).astype(int), axis=0)
        return np.asarray(bounds[:, 4] - bounds[:, 0])

    def has_image(self, positions: Array) -> Array:
        return self._has_image.rows.take(np.rint(positions).astype(int))

    def log_likelihoods(self, observation: Observation, positions: Array) -> Array:
        """Eq. 36, relative to a mean-field new place. It is 0 where the map has no image."""
        positions = positions.astype(float).clip(0.0, len(self) - 1.0)
        gains = _log_gains(self._words.rows, self._bounds.rows, observation.gains, positions)
        return np.asarray((observation.log_blank + gains) * self.has_image(positions))


class Evidence:
    """A score normaliser for one image, which turns log likelihoods into sigmas above chance.

    The raw likelihood ratio is overconfident: hundreds of words are not independent, and unvisited
    places resemble the map more than they resemble an average place. So it is standardised by its
    median and spread over the map.
    """

    def __init__(self, appearance: AppearanceMap, observation: Observation, last: int) -> None:
        # An image with few words fits a place with few words, which says nothing of where it is.
        self._observation = replace(observation, log_blank=min(observation.log_blank, 0.0))
        self._appearance = appearance
        probes = np.linspace(0, last, min(PROBES, last + 1)).round()
        if (has_image := appearance.has_image(probes)).any():
            probes = probes[has_image]
        scores = np.sort(appearance.log_likelihoods(self._observation, probes))
        low, middle, high = scores[(np.array([0.16, 0.5, 0.84]) * len(scores)).astype(int)]
        # True matches inflate the upper spread, so it is capped at twice the lower.
        least = 1 + SIGMA_PER_ROOT_WORD * np.sqrt(len(observation.words))
        self._sigma = max(least, min(high - middle, 2 * (middle - low)))
        self._typical = max(middle / self._sigma, -MAX_LENIENCE_SIGMAS - CHANCE_SIGMAS)
        self._typical_words = max(float(appearance.word_counts(probes).mean()), 1.0)

    def sigmas(self, positions: Array) -> Array:
        """Standard deviations above the level that chance reaches; 0 if either has no image."""
        if not self._observation.has_image:
            return np.zeros(len(positions))
        scores = self._appearance.log_likelihoods(self._observation, positions) / self._sigma
        # A place with few words has few to miss, which must not count in its favour.
        fullness = np.minimum(self._appearance.word_counts(positions) / self._typical_words, 1.0)
        typical = max(self._typical, 0.0) + min(self._typical, 0.0) * fullness
        return np.where(self._appearance.has_image(positions), scores - typical - CHANCE_SIGMAS, 0)
