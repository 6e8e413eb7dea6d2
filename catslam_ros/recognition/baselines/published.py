"""The CAT-SLAM filter as in section 4 of Maddern, Milford and Wyeth (2012)."""

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.recognition.detector import Detector
from catslam_ros.recognition.keyframe_database import Query
from catslam_ros.recognition.particles import Particles, log_sum
from catslam_ros.records import Hypothesis

ESS_THRESHOLD = 0.3
STEP_SIGMA = {"metric": 0.15, "scanline": 0.4, "steps": 0.5}
"""How much a step differs between two passes, as a share of its length."""
TURN_SIGMA_RAD = 0.05
TURN_SIGMA_SHARE = 0.2


class PublishedCatSlam(Detector):
    def __init__(self, config: DetectorConfig, vocabulary: Vocabulary, seed: int) -> None:
        super().__init__(config, vocabulary)
        self._rng = np.random.default_rng(seed)
        self._average_motion = vocabulary.average_motion
        self._particles = Particles.drawn(np.zeros(0), np.zeros(0), self._rng)
        self._log_new = 0.0

    def _locate(self, query: Query) -> Hypothesis:
        size = self._config.particles
        if (
            not self._particles
            or self._particles.effective_size(self._log_new) < ESS_THRESHOLD * size
        ):
            errors = self._resample_and_move(query)
        else:
            errors = self._move(self._particles, query.step, query)
        self._weigh(query, errors)
        total = np.logaddexp(log_sum(self._particles.log_weights), self._log_new)  # Eq. 39
        self._particles.log_weights -= total
        self._log_new -= total
        return self._hypothesis(query)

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

    def _sigmas(self, query: Query) -> Array:
        length_m = max(np.hypot(*query.step[:2]), self._database.spacing_m / 2)
        along = self._config.translation_sigma_m or STEP_SIGMA[query.keyframe.motion] * length_m
        turn = TURN_SIGMA_RAD + TURN_SIGMA_SHARE * abs(query.step[2])
        return np.array([along, along, self._config.rotation_sigma_rad or turn])

    def _move(self, particles: Particles, step: Array, query: Query) -> Array:
        """Eq. 24 to 28. Returns each particle's squared Mahalanobis distance from the path."""
        sigmas = self._sigmas(query)
        steps = step + sigmas * self._rng.standard_normal((len(particles), 3))
        particles.positions, errors = self._database.trajectory.slide(
            particles.positions, particles.flipped, steps, sigmas, query.horizon
        )
        return errors

    def _weighs_motion(self, query: Query) -> bool:
        return self._config.weighting != "vision" and query.keyframe.motion != "steps"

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

    def _heaviest_place(self) -> Array:
        arcs_m = self._database.trajectory.arcs_at(self._particles.positions)
        return self._particles.heaviest_place(arcs_m, self._database.radius_m)

    def _log_odds(self, inside: Array) -> float:
        """Eq. 42 as log odds. Probabilities would round to 1 and tie."""
        log_weights = self._particles.log_weights
        against = np.logaddexp(log_sum(log_weights[~inside]), self._log_new)
        return float(log_sum(log_weights[inside]) - against)

    def _hypothesis(self, query: Query) -> Hypothesis:
        inside = self._heaviest_place()
        place = self._particles[inside]
        position, turned = place.mean(place.positions), place.mean(place.flipped) > 0.5
        return Hypothesis(query.keyframe.index, position, self._log_odds(inside), turned)
