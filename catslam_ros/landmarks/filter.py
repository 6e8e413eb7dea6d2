"""The Rao-Blackwellised particle filter (Moreno et al. 2009, section 3)."""

import numpy as np
from scipy.special import log_softmax

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.landmarks import gaussians
from catslam_ros.landmarks.likelihood import Explanation, explain
from catslam_ros.landmarks.maps import STABLE_OBSERVATIONS, Maps
from catslam_ros.landmarks.observations import DescriptorNoise, Observations
from catslam_ros.landmarks.proposal import propose
from catslam_ros.odometry.protocol import NO_STEP

_TAKEOVER_NATS = 2.0
"""By how much a particle must outweigh the best one to replace it, so that ties change nothing."""
ANCESTRY_LAG = 500
"""Older poses are kept for the best particle alone, since by then the particles share a past."""


class LandmarkFilter:
    """A particle filter in which each particle is a path, with its own map of landmarks."""

    def __init__(self, particles: int, seed: int) -> None:
        self.particles = np.tile(np.eye(4), (particles, 1, 1))
        """The `map_from_base` of each."""
        self.maps = Maps(particles)
        self._log_weights = log_softmax(np.zeros(particles))
        self._best = 0
        self._descriptor_noise = DescriptorNoise()
        self._rng = np.random.default_rng(seed)
        self._ancestry: list[tuple[Pose, Array]] = []
        self._old_path = np.zeros((0, 4, 4))

    def update(self, last_from_base: Pose, covariance: Array, seen: Observations) -> None:
        """Take the odometry's step with its covariance, and what is seen at the end of it."""
        self._descriptor_noise.add(last_from_base, seen)
        self._move_and_weigh(last_from_base, covariance + NO_STEP, seen)
        parents = self._resample()
        self._ancestry.append((self.particles, parents))
        if len(self._ancestry) >= 2 * ANCESTRY_LAG:
            self._old_path = self.path()[:-ANCESTRY_LAG].copy()
            del self._ancestry[:-ANCESTRY_LAG]
        self.maps.update(seen, self._explain(seen, self.particles, self.maps.rows()), self.weights)

    @property
    def weights(self) -> Array:
        return np.asarray(np.exp(self._log_weights))

    @property
    def map_from_base(self) -> Pose:
        """Of the best particle."""
        return np.asarray(self.particles[self._best])

    def covariance(self) -> Array:
        """The particles' spread about the best one, in its axes."""
        errors = poses.to_motion(poses.invert(self.map_from_base) @ self.particles)
        return np.asarray((errors.T * self.weights) @ errors + NO_STEP)

    def path(self) -> Pose:
        """The best particle's `map_from_base` at every update."""
        path = []
        particle = self._best
        for particles, parents in reversed(self._ancestry):
            path.append(particles[particle])
            particle = parents[particle]
        return np.concatenate([self._old_path, np.reshape(path[::-1], (-1, 4, 4))])

    def landmarks(self) -> tuple[Array, Array]:
        """The means and covariances of the best particle's stable landmarks."""
        stable = self.maps.gaussians[self.maps.rows(STABLE_OBSERVATIONS), self._best]
        return stable[:, :3], gaussians.covariances(stable)

    def _move_and_weigh(self, last_from_base: Pose, covariance: Array, seen: Observations) -> None:
        predicted = self.particles @ last_from_base
        mature = self.maps.mature_rows()
        noise = self._rng.standard_normal((len(predicted), 6))
        noise[self._best] = 0  # So that, until landmarks say otherwise, the path is the odometry's.
        found = self._explain(seen, predicted, mature)
        motions, log_ratios = propose(predicted, covariance, found, self.maps.gaussians, noise)
        self.particles = predicted @ poses.from_motion(motions)
        log_likelihoods = self._explain(seen, self.particles, mature).log_likelihoods
        self._log_weights = log_softmax(self._log_weights + log_ratios + log_likelihoods)
        if self._log_weights.max() > self._log_weights[self._best] + _TAKEOVER_NATS:
            self._best = int(self._log_weights.argmax())

    def _resample(self) -> Array:
        """Systematically, if the effective sample size is under half. Returns the parents."""
        weights = self.weights
        count = len(self.particles)
        if 1 / np.square(weights).sum() >= count / 2:
            return np.arange(count)
        parents = weights.cumsum()[:-1].searchsorted(
            (np.arange(count) + self._rng.random()) / count
        )
        heir = min(int(parents.searchsorted(self._best)), count - 1)
        parents[heir], self._best = self._best, heir
        self.particles = self.particles[parents]
        self._log_weights = log_softmax(np.zeros(count))
        gaussians.inherit(self.maps.gaussians, parents)
        return np.asarray(parents)

    def _explain(self, seen: Observations, map_from_base: Pose, rows: Array) -> Explanation:
        maps = self.maps
        weights = self._descriptor_noise.weights
        return explain(seen, map_from_base, maps.gaussians, maps.descriptors, rows, weights)
