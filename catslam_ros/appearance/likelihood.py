"""The Chow-Liu observation likelihood (eq. 36 and 37), evaluated sparsely and exactly.

With p(z=1 | e=0) = 0, a word's existence takes one of two values at a keyframe: 1 if it was seen
there, and a value that is the same for all keyframes if not. So one observation gives a constant
for "a place that shows no word", and a ratio for each word that a place does show.
"""

from dataclasses import dataclass

import numpy as np

from catslam_ros.appearance.chow_liu import Tree, odds
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array

EXISTENCE_RANGE = (2e-5, 0.99)
"""No word is taken as impossible or as certain, which bounds what any one can prove."""


@dataclass(frozen=True, eq=False)
class Observation:
    """One image's words, with the likelihood terms that score it at any place.

    All likelihoods are relative to the mean-field place's, so a new place scores 0 in logs.
    """

    words: Array
    log_blank: float
    """The log likelihood at a place that shows no word."""
    gains: Array
    """For each word, the factor on the likelihood if the place shows it, less 1."""
    has_image: bool = True


class WordModel:
    """The Chow-Liu observation model, under fixed word statistics."""

    def __init__(self, marginals: Array, tree: Tree, miss_probability: float) -> None:
        self._parents = tree.parents
        self._has_parent = np.flatnonzero((tree.lifts != 1).any(axis=0))
        # A word that exists is seen only so often, so it must exist more often than it is seen.
        self._average = np.clip(marginals / (1 - miss_probability), *EXISTENCE_RANGE)
        missed = miss_probability * self._average
        self._unseen = missed / (missed + 1 - self._average)
        detection_odds = odds(np.array(1 - miss_probability)) * tree.lifts
        self._detection = detection_odds / (1 + detection_odds)  # p(z=1 | e=1, parent)
        self._absent_logs, gains = self._terms(slice(None), True, -self._detection[0])
        self._absent_gains = gains.astype(np.float32)
        self._absent_total = float(self._absent_logs.sum())

    def _terms(self, words: Array | slice, base: Array | bool, slope: Array) -> tuple[Array, Array]:
        """`log_blank` and `gains` of words whose likelihood is `base + slope * existence`."""
        blank = base + slope * self._unseen[words]
        return np.log(blank / (base + slope * self._average[words])), (base + slope) / blank - 1

    def observe(self, words: Array) -> Observation:
        """Start from an image with no words; redo those that are present, or whose parent is."""
        present = np.zeros(len(self._parents), bool)
        present[words] = True
        children = self._has_parent[present[self._parents[self._has_parent]]]
        changed = np.concatenate([words, children[~present[children]]])
        detection = self._detection[present[self._parents[changed]].astype(int), changed]
        gains = self._absent_gains.copy()
        slope = np.where(present[changed], detection, -detection)
        logs, gains[changed] = self._terms(changed, ~present[changed], slope)
        log_blank = self._absent_total + float((logs - self._absent_logs[changed]).sum())
        return Observation(words, log_blank, gains)


class LearntWordModel:
    """An observation model whose word statistics start as the vocabulary's and are learnt online.

    Statistics from elsewhere make any part of the robot's own map a better explanation of an image
    than a new place is, and so cause false loops.
    """

    def __init__(self, vocabulary: Vocabulary, tree: Tree, miss_probability: float) -> None:
        self._tree = tree
        self._miss_probability = miss_probability
        self._counts = vocabulary.marginals.astype(float) * vocabulary.weight
        self._images = vocabulary.weight
        self._rebuild()

    def _rebuild(self) -> None:
        self._model = WordModel(self._counts / self._images, self._tree, self._miss_probability)
        self._rebuild_at = self._images + 1 + self._images // 32

    def learn(self, words: Array) -> None:
        self._counts[words] += 1.0
        self._images += 1

    def observe(self, words: Array | None) -> Observation:
        """`words` is None for a keyframe with no image, which fits every place equally."""
        if words is None:
            return Observation(np.zeros(0), 0.0, np.zeros(len(self._counts), np.float32), False)
        # Rebuilding touches every word, so it waits until the counts have grown by a few percent.
        if self._images >= self._rebuild_at:
            self._rebuild()
        return self._model.observe(words)
