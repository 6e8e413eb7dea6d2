"""The detectors that ours is measured against: FAB-MAP, and CAT-SLAM as published."""

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.recognition.detector import Detector
from catslam_ros.recognition.keyframe_database import Query
from catslam_ros.recognition.particle_filter import ParticleFilter, Particles, log_sum
from catslam_ros.recognition.rows import Row
from catslam_ros.records.closures import Belief, Hypothesis

NEW_PLACE = 0.9
"""The prior of a new place, when the last one was new."""
STRAY = 0.1
"""The chance of not being beside the last place, when that one was known."""
SHOWN = 200
"""How many of the likeliest places are in the belief."""


class FabMap(Detector):
    """FAB-MAP (Cummins and Newman 2008; eq. 7 to 10): a Bayes filter over discrete keyframes.

    It has the same words, statistics and horizon as CAT-SLAM. So that it is a strong baseline, it
    also counts neighbouring keyframes, and laps that closures link, as one place.
    """

    def __init__(self, config: DetectorConfig, vocabulary: Vocabulary) -> None:
        super().__init__(config, vocabulary)
        self._posterior = np.zeros(0)

    def belief(self) -> Belief:
        best = np.arange(len(self._posterior))
        if len(best) > SHOWN:
            best = np.argpartition(-self._posterior, SHOWN)[:SHOWN]
        return Belief(self._rows.indices_at(best), self._posterior[best], np.zeros(len(best), bool))

    def _locate(self, query: Query) -> Hypothesis:
        places = np.arange(query.horizon + 1.0)
        scores = self.database.appearance.log_likelihoods(query.observation, places)
        prior = self._motion_prior(len(places))
        logs = scores + np.log(prior)
        best = Row(int(logs.argmax()))
        log_new = self.database.log_new_place(query, self._surroundings(best))
        log_new += np.log1p(-prior.sum())
        total = np.logaddexp(log_sum(logs), log_new)
        self._posterior = np.exp(logs - total)
        inside = np.isin(places, self._links.same_place(best, self.database.radius_m))
        log_odds = log_sum(logs[inside]) - np.logaddexp(log_sum(logs[~inside]), log_new)
        return Hypothesis(query.keyframe.index, float(self._rows.index(best)), float(log_odds))

    def _motion_prior(self, count: int) -> Array:
        """Each place passes its belief to itself and its neighbours; the rest is spread evenly."""
        before = np.zeros(count + 2)
        before[1 : len(self._posterior[:count]) + 1] = self._posterior[:count]
        nearby = (1 - STRAY) * np.convolve(before, np.ones(3) / 3, "valid")
        return np.asarray(nearby + (1 - nearby.sum()) * (1 - NEW_PLACE) / count)


class PublishedCatSlam(ParticleFilter):
    """CAT-SLAM exactly as in section 4 of Maddern, Milford and Wyeth (2012)."""

    def __init__(self, config: DetectorConfig, vocabulary: Vocabulary, seed: int) -> None:
        super().__init__(config, vocabulary, seed, fetch=None)
        self._average_motion = vocabulary.average_motion

    def _resample_and_move(self, query: Query) -> Array:
        """Select with replacement. Whoever selects the new place is drawn anew (eq. 41)."""
        size = self._config.particles
        rng = self._rng
        weights = np.exp(np.append(self._particles.log_weights, self._log_new))
        chosen = rng.choice(len(weights), size, p=weights / weights.sum())
        kept = self._particles[chosen[chosen < len(self._particles)]]
        anywhere = rng.uniform(0, query.horizon, size - len(kept))
        self._particles = kept + Particles.drawn(anywhere, np.zeros(len(anywhere)), rng)
        self._particles.log_weights[:] = -np.log(size)
        return self._move(self._particles, query.step, query)

    def _weigh(self, query: Query, errors: Array) -> None:
        """Eq. 34 and 35, or 44 or 45. Both sides share one Gaussian, whose normaliser cancels."""
        particles = self._particles
        database = self.database
        self._log_new = -np.log(self._config.particles)
        if self._weighs_motion(query):
            is_learnt = len(self._average_motion) > 0
            average = self._average_motion if is_learnt else (database.spacing_m, 0, 0)
            particles.log_weights -= errors / 2
            self._log_new -= np.sum(((query.step - average) / self._sigmas(query)) ** 2) / 2
        if self._config.weighting != "odometry":
            scores = database.appearance.log_likelihoods(query.observation, particles.positions)
            particles.log_weights += scores
            best = Row(round(particles.positions[scores.argmax()]))
            self._log_new += database.log_new_place(query, self._surroundings(best))

    def _hypothesis(self, query: Query) -> Hypothesis:
        inside = self._heaviest_place()
        place = self._particles[inside]
        position = float(self._rows.indices_at(place.mean(place.positions)))
        turned = place.mean(place.flipped) > 0.5
        return Hypothesis(query.keyframe.index, position, self._log_odds(inside), turned)
