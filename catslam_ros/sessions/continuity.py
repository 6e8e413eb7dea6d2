"""Detects a blinded camera or a kidnap from consecutive keyframes."""

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Array

# A keyframe is featureless below both this many words and this share of the usual number.
MIN_WORDS = 50
FEATURELESS_SHARE = 0.25
# Consecutive keyframes share 15 to 40% of their words, and unrelated ones 2 to 4%.
CHANCE_OVERLAP = 0.07
# A break is sudden: the overlap also falls below this share of its usual value.
SUDDEN = 0.4
# The same for distinct matches. In a uniform office unrelated views share a tenth of their words,
# but hardly any distinct feature.
SUDDEN_IN_MATCHES = 0.18
STRANGERS_SHARE = 0.05
# Decay of the running averages, per keyframe.
MEMORY = 0.8


class ViewContinuity:
    """A detector of featureless keyframes and of sudden breaks in the view."""

    def __init__(self) -> None:
        self.featureless = False
        self.broken = False
        """Whether the newest keyframe shows a place unrelated to the one before."""
        self.severed = False
        """Whether it is broken so completely that no wall or corner close by would explain it."""
        self._words: Array = np.zeros(0, np.uint16)
        self._usual_words = 0.0
        self._usual_overlap = CHANCE_OVERLAP / SUDDEN
        self._descriptors: Array = np.zeros((0, 32), np.uint8)
        self._usual_matches = 0.0

    def see(self, words: Array, descriptors: Array, consecutive: bool) -> None:
        self.featureless = len(words) < min(MIN_WORDS, FEATURELESS_SHARE * self._usual_words)
        if not self.featureless:
            self._usual_words = max(MEMORY * self._usual_words, len(words))
        previous, self._words = self._words, words
        fewer = min(len(words), len(previous))
        before, self._descriptors = self._descriptors, descriptors
        self.broken = self.severed = False
        if consecutive and fewer >= MIN_WORDS:
            overlap = len(np.intersect1d(words, previous, assume_unique=True)) / fewer
            self.broken = overlap < min(CHANCE_OVERLAP, SUDDEN * self._usual_overlap)
            self._usual_overlap += (1 - MEMORY) * (overlap - self._usual_overlap)
            matches = hamming.count_distinct(before, descriptors)
            self.broken |= matches < SUDDEN_IN_MATCHES * self._usual_matches
            self.severed = self.broken and matches <= STRANGERS_SHARE * self._usual_matches
            self._usual_matches += (1 - MEMORY) * (matches - self._usual_matches)
