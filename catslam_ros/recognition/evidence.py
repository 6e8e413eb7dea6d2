"""Normalises likelihoods against unrelated places of the same map.

The raw likelihood ratio is overconfident: hundreds of words are not independent, and unvisited
places resemble the map more than they resemble an average place. So it is standardised by its
median and spread over the map, measured for each image.
"""

from dataclasses import replace

import numpy as np

from catslam_ros.appearance.likelihood import Observation
from catslam_ros.arrays import Array
from catslam_ros.recognition.appearance_map import AppearanceMap

PROBES = 100
CHANCE_SIGMAS = 3.0
"""The best of many unrelated places stands this far above a typical one."""
MAX_LENIENCE_SIGMAS = 2.5
"""However unlike the map an image is, a match must fit it nearly as well as an average place."""
SIGMA_PER_ROOT_WORD = 0.2
"""The spread that chance alone gives, for maps too small or too uniform to show it."""


class Evidence:
    """A score normaliser for one image, which turns log likelihoods into sigmas above chance."""

    def __init__(self, appearance: AppearanceMap, observation: Observation, last: int) -> None:
        # An image with few words fits a place with few words, which says nothing of where it is.
        observation = replace(observation, log_blank=min(observation.log_blank, 0.0))
        self._appearance, self._observation = appearance, observation
        probes = np.linspace(0, last, min(PROBES, last + 1)).round()
        scores = np.sort(appearance.log_likelihoods(observation, probes))
        low, middle, high = scores[(np.array([0.16, 0.5, 0.84]) * len(scores)).astype(int)]
        # True matches inflate the upper spread, so it is capped at twice the lower.
        least = 1 + SIGMA_PER_ROOT_WORD * np.sqrt(len(observation.words))
        self._sigma = max(least, min(high - middle, 2 * (middle - low)))
        self._typical = max(middle / self._sigma, -MAX_LENIENCE_SIGMAS - CHANCE_SIGMAS)
        self._typical_words = max(float(appearance.word_counts(probes).mean()), 1.0)

    def sigmas(self, positions: Array) -> Array:
        """Standard deviations above the level that chance reaches."""
        scores = self._appearance.log_likelihoods(self._observation, positions) / self._sigma
        # A place with few words has few to miss, which must not count in its favour.
        fullness = np.minimum(self._appearance.word_counts(positions) / self._typical_words, 1.0)
        typical = max(self._typical, 0.0) + min(self._typical, 0.0) * fullness
        return np.asarray(scores - typical - CHANCE_SIGMAS)
