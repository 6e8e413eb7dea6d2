"""Weighted samples of the robot's position along the trajectory (eq. 22)."""

from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array


def log_sum(logs: Array) -> float:
    top = logs.max(initial=-np.inf)
    return float(top + np.log(np.exp(logs - top).sum())) if np.isfinite(top) else -np.inf


@dataclass(eq=False)
class Particles:
    """The particle set, as one array for each attribute."""

    positions: Array
    """Continuous keyframe indices."""
    flipped: Array
    """Whether the robot faces the other way than it did there."""
    log_weights: Array
    support: Array
    """The evidence that each has gathered since it was drawn, in sigmas."""
    relit: Array
    """How much the light has changed since the robot was there, from 0 to 1."""

    @classmethod
    def drawn(cls, positions: Array, log_weights: Array, rng: np.random.Generator) -> "Particles":
        """New particles, each with a random direction (eq. 41)."""
        flipped, zeros = rng.random(len(positions)) < 0.5, np.zeros(len(positions))
        return cls(positions, flipped, log_weights, zeros, zeros.copy())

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
