"""The cycle that every CAT-SLAM variant shares: resample, move along the path, weigh, report."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.recognition.detector import Detector
from catslam_ros.recognition.keyframe_database import Query
from catslam_ros.recognition.patch_map import FetchPatches
from catslam_ros.records.closures import Belief, Hypothesis

ESS_THRESHOLD = 0.3
STEP_SIGMA = {"metric": 0.15, "scanline": 0.4, "steps": 0.5}
"""How much a step differs between two passes, as a share of its length."""
TURN_SIGMA_RAD = 0.05
TURN_SIGMA_SHARE = 0.2


def log_sum(logs: Array) -> float:
    top = logs.max(initial=-np.inf)
    return float(top + np.log(np.exp(logs - top).sum())) if np.isfinite(top) else -np.inf


@dataclass(eq=False)
class Particles:
    """Weighted samples of the robot's position (eq. 22), as one array for each attribute."""

    positions: Array
    """Continuous rows."""
    flipped: Array
    """Whether the robot faces the other way than it did there."""
    log_weights: Array
    word_support: Array
    """The evidence of words that each has gathered since it was drawn, in sigmas."""
    patch_support: Array
    scan_support: Array
    paces: Array
    """The scale of each step. It is 1 unless the odometry has no scale of its own."""

    @classmethod
    def drawn(cls, positions: Array, log_weights: Array, rng: np.random.Generator) -> "Particles":
        """New particles, each with a random direction (eq. 41)."""
        flipped = rng.random(len(positions)) < 0.5
        zeros = np.zeros(len(positions))
        return cls(positions, flipped, log_weights, zeros, zeros.copy(), zeros.copy(), zeros + 1)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Array) -> "Particles":
        return Particles(*(values[rows] for values in vars(self).values()))

    def __add__(self, other: "Particles") -> "Particles":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Particles(*map(np.concatenate, pairs))

    def effective_size(self, log_new: float) -> float:
        """Eq. 40, given the new place's normalised weight."""
        weights = np.exp(np.append(self.log_weights, log_new))
        return float(len(self) / (1 + np.sum((len(self) * weights - 1) ** 2) / len(self)))

    def heaviest_place(self, arcs_m: Array, radius_m: float) -> Array:
        """A mask of the particles within `radius_m` of the one that maximises eq. 42.

        Distance is along the path: raw odometry can drift two different places together.
        """
        order = np.argsort(arcs_m)
        arcs = arcs_m[order]
        below = np.append(0.0, np.exp(self.log_weights[order] - self.log_weights.max()).cumsum())
        mass = below[arcs.searchsorted(arcs + radius_m, "right")]
        mass -= below[arcs.searchsorted(arcs - radius_m)]
        return np.asarray(np.abs(arcs_m - arcs[mass.argmax()]) <= radius_m)

    def mean(self, values: Array) -> float:
        weights = np.exp(self.log_weights - self.log_weights.max())
        return float(weights @ values / weights.sum())


class ParticleFilter(Detector):
    """A particle filter over the past trajectory, plus one weight for being at a new place.

    A subclass supplies the resampling, the measurement model and the hypothesis.
    """

    def __init__(
        self, config: DetectorConfig, words: Vocabulary, seed: int, fetch: FetchPatches | None
    ) -> None:
        super().__init__(config, words, fetch)
        self._rng = np.random.default_rng(seed)
        self._particles = Particles.drawn(np.zeros(0), np.zeros(0), self._rng)
        self._log_new = 0.0

    def belief(self) -> Belief:
        particles = self._particles
        indices = self._rows.indices_at(particles.positions)
        return Belief(indices, np.exp(particles.log_weights), particles.flipped)

    def _locate(self, query: Query) -> Hypothesis:
        least = ESS_THRESHOLD * self._config.particles
        if not self._particles or self._particles.effective_size(self._log_new) < least:
            errors = self._resample_and_move(query)
        else:
            errors = self._move(self._particles, query.step, query)
        self._weigh(query, errors)
        total = np.logaddexp(log_sum(self._particles.log_weights), self._log_new)  # Eq. 39
        self._particles.log_weights -= total
        self._log_new -= total
        return self._hypothesis(query)

    @abstractmethod
    def _resample_and_move(self, query: Query) -> Array:
        """Draw a new set of particles at the query. Returns their errors, as `_move` does."""

    @abstractmethod
    def _weigh(self, query: Query, errors: Array) -> None:
        """Update the unnormalised log weights of the particles and of the new place."""

    @abstractmethod
    def _hypothesis(self, query: Query) -> Hypothesis: ...

    def _sigmas(self, query: Query) -> Array:
        length_m = max(np.hypot(*query.step[:2]), self.database.spacing_m / 2)
        along = self._config.translation_sigma_m or STEP_SIGMA[query.keyframe.motion] * length_m
        turn = TURN_SIGMA_RAD + TURN_SIGMA_SHARE * abs(query.step[2])
        return np.array([along, along, self._config.rotation_sigma_rad or turn])

    def _move(self, particles: Particles, step: Array, query: Query) -> Array:
        """Eq. 24 to 28. Returns each particle's squared Mahalanobis distance from the path."""
        sigmas = self._sigmas(query)
        steps = step + sigmas * self._rng.standard_normal((len(particles), 3))
        steps[:, :2] *= particles.paces[:, None]
        particles.positions, errors = self.database.trajectory.slide(
            particles.positions, particles.flipped, steps, sigmas, query.horizon
        )
        return errors

    def _weighs_motion(self, query: Query) -> bool:
        return self._config.weighting != "vision" and query.keyframe.motion != "steps"

    def _heaviest_place(self) -> Array:
        arcs_m = self.database.trajectory.arcs_at(self._particles.positions)
        return self._particles.heaviest_place(arcs_m, self.database.radius_m)

    def _log_odds(self, inside: Array) -> float:
        """Eq. 42 as log odds. Probabilities would round to 1 and tie."""
        log_weights = self._particles.log_weights
        against = np.logaddexp(log_sum(log_weights[~inside]), self._log_new)
        return float(log_sum(log_weights[inside]) - against)
