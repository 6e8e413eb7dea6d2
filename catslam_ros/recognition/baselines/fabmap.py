"""FAB-MAP (Cummins and Newman 2008; eq. 7 to 10 of the CAT-SLAM paper), as the baseline.

It has the same words, statistics and horizon as CAT-SLAM. So that it is a strong baseline, it
also counts neighbouring keyframes, and laps that closures link, as one place.
"""

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.recognition.detector import Detector
from catslam_ros.recognition.keyframe_database import Query
from catslam_ros.recognition.particles import Particles, log_sum
from catslam_ros.records.closures import Hypothesis

NEW_PLACE = 0.9
"""The prior of a new place, when the last one was new."""
STRAY = 0.1
"""The chance of not being beside the last place, when that one was known."""
# How many of the likeliest places are reported as particles.
SHOWN = 200


class FabMap(Detector):
    """The FAB-MAP place recogniser: a Bayes filter over discrete keyframes."""

    def __init__(self, config: DetectorConfig, vocabulary: Vocabulary) -> None:
        super().__init__(config, vocabulary)
        self._posterior = np.zeros(0)
        self._particles = _as_particles(self._posterior)

    def _locate(self, query: Query) -> Hypothesis:
        places = np.arange(query.horizon + 1.0)
        scores = self._database.appearance.log_likelihoods(query.observation, places)
        prior = self._motion_prior(len(places))
        logs = scores + np.log(prior)
        best = int(logs.argmax())
        log_new = np.log1p(-prior.sum()) + self._database.log_new_place(
            query, self._surroundings(best)
        )
        total = np.logaddexp(log_sum(logs), log_new)
        self._posterior, self._particles = np.exp(logs - total), _as_particles(logs - total)
        inside = np.isin(places, self._links.same_place(best, self._database.radius_m))
        log_odds = log_sum(logs[inside]) - np.logaddexp(log_sum(logs[~inside]), log_new)
        return Hypothesis(query.keyframe.index, float(best), float(log_odds))

    def _motion_prior(self, count: int) -> Array:
        """Each place passes its belief to itself and its neighbours; the rest is spread evenly."""
        before = np.zeros(count + 2)
        before[1 : len(self._posterior[:count]) + 1] = self._posterior[:count]
        nearby = (1 - STRAY) * np.convolve(before, np.ones(3) / 3, "valid")
        return np.asarray(nearby + (1 - nearby.sum()) * (1 - NEW_PLACE) / count)


def _as_particles(log_posterior: Array) -> Particles:
    best = np.arange(len(log_posterior))
    if len(best) > SHOWN:
        best = np.argpartition(-log_posterior, SHOWN)[:SHOWN]
    zeros = np.zeros(len(best))
    return Particles(best * 1.0, zeros.astype(bool), log_posterior[best], zeros, zeros)
