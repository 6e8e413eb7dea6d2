"""The CAT-SLAM filter as in section 4 of Maddern, Milford and Wyeth (2012)."""

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.recognition.keyframe_database import Query
from catslam_ros.recognition.particle_filter import ParticleFilter
from catslam_ros.recognition.particles import Particles
from catslam_ros.records.closures import Hypothesis


class PublishedCatSlam(ParticleFilter):
    """CAT-SLAM exactly as in the paper, kept as a baseline."""

    def __init__(self, config: DetectorConfig, vocabulary: Vocabulary, seed: int) -> None:
        super().__init__(config, vocabulary, seed)
        self._average_motion = vocabulary.average_motion

    def _resample_and_move(self, query: Query) -> Array:
        """Select with replacement. Whoever selects the new place is drawn anew (eq. 41)."""
        size, rng = self._config.particles, self._rng
        weights = np.exp(np.append(self._particles.log_weights, self._log_new))
        chosen = rng.choice(len(weights), size, p=weights / weights.sum())
        kept = self._particles[chosen[chosen < len(self._particles)]]
        anywhere = rng.uniform(0, query.horizon, size - len(kept))
        self._particles = kept + Particles.drawn(anywhere, np.zeros(len(anywhere)), rng)
        self._particles.log_weights[:] = -np.log(size)
        return self._move(self._particles, query.step, query)

    def _weigh(self, query: Query, errors: Array) -> None:
        """Eq. 34 and 35, or 44 or 45. Both sides share one Gaussian, whose normaliser cancels."""
        particles, database = self._particles, self._database
        self._log_new = -np.log(self._config.particles)
        if self._weighs_motion(query):
            average = (
                self._average_motion if len(self._average_motion) else (database.spacing_m, 0, 0)
            )
            particles.log_weights -= errors / 2
            self._log_new -= np.sum(((query.step - average) / self._sigmas(query)) ** 2) / 2
        if self._config.weighting != "odometry":
            scores = database.appearance.log_likelihoods(query.observation, particles.positions)
            particles.log_weights += scores
            best = round(particles.positions[scores.argmax()])
            self._log_new += database.log_new_place(query, self._surroundings(best))

    def _hypothesis(self, query: Query) -> Hypothesis:
        inside = self._heaviest_place()
        place = self._particles[inside]
        position, turned = place.mean(place.positions), place.mean(place.flipped) > 0.5
        return Hypothesis(query.keyframe.index, position, self._log_odds(inside), turned)
