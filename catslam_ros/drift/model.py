"""How far odometry may have drifted along a path, and so what it says for or against a closure.

Measurements composed round a cycle must give the identity. The error that is left is compared
under two hypotheses: that the closure is true and odometry has drifted, and that it joins two
look-alikes, which may be anywhere. The logarithm of their ratio is the odometry's evidence.
"""

from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.drift.floors import STOREY_M, climb_m
from catslam_ros.drift.kernels import chain
from catslam_ros.drift.network import NO_PATH, Path
from catslam_ros.drift.noise_level import NoiseLevel
from catslam_ros.geometry.edge import GATE, PLANAR_AXES, block, residual, squared_distance
from catslam_ros.geometry.poses import invert

# Drift is a mixture of Gaussians. Each scales the covariance of the odometry's random walk, and
# that of the closures. The last one is faulty odometry, and also has slip and bias.
ODOMETRY_SCALES = np.array([1 / 64, 1 / 8, 1, 4, 1])[:, None, None]
CLOSURE_SCALES = np.maximum(ODOMETRY_SCALES, 1)
LOG_PRIOR = np.log([0.1, 0.2, 0.38, 0.02, 0.3])
LOOK_ALIKE_SPREAD = np.diag([20.0, 20.0, 0.5]) ** 2
"""Of x, y and yaw between look-alikes. A path that ranges further adds its own spread."""
MAX_CREDIT_NATS = 10.0
"""The cap on the evidence from an exact fit, since a false closure may also be a near miss."""
LONG_M = 5.0
"""Loops that leave the position this uncertain teach the mixture's weights, and use them."""
MIN_LOG_WEIGHT = -12.0
OTHER_FLOOR_NATS = -1e6
"""Floors may look alike from end to end, so no number of views outweighs a change of floor."""


@dataclass(frozen=True, eq=False)
class Cycle:
    """A closure's error against a path, and the covariances that may explain it."""

    path: Path
    error: Array
    odometry: Array
    closures: Array
    """Of the closures on the path, and of the one under test. Both are as stated."""
    slip_and_bias: Array
    spread_m2: float
    changes_floor: bool = False
    """If so, the error in height is the path's climb."""

    @property
    def is_long(self) -> bool:
        return bool(self.odometry[0, 0] + self.odometry[1, 1] > LONG_M**2)


class DriftModel:
    """The model of odometry drift that the detector, the graph and the localiser share.

    It learns the level of noise from short cycles, and the weights of its mixture from long ones.
    """

    def __init__(self, noise_floor: float = 1.0, *, look_alikes: bool = True) -> None:
        """Without `look_alikes`, as in a graph file, any closure that fits gets full credit."""
        self.noise = NoiseLevel(noise_floor)
        self._look_alikes = look_alikes
        self._log_weights = LOG_PRIOR

    @property
    def state(self) -> tuple[float, ...]:
        """What has been learnt, for a copy of the model in another process."""
        return float(self.noise.odometry), float(self.noise.closures), *self._log_weights.tolist()

    @state.setter
    def state(self, values: tuple[float, ...]) -> None:
        self.noise.odometry, self.noise.closures, *log_weights = values
        self._log_weights = np.array(log_weights)

    def predict(self, path: Path) -> tuple[Pose, Array]:
        """The path's second pose from its first, and the covariance of healthy odometry."""
        second_from_first, (odometry, closures, _), _ = chain(*path[:4])
        covariance = self.noise.odometry * odometry + self.noise.closures * closures
        return invert(second_from_first), covariance

    def cycle(self, path: Path, measured: Pose, covariance: Array) -> Cycle:
        """The cycle that a closure makes with a path between its two poses."""
        back, sums, spread = chain(*path[:4])
        error = residual(measured, invert(back))
        climb = 0.0
        # Tilt noise can hide a lift from the error, so the steps' own heights are looked at too.
        if self._look_alikes and abs(error[2]) + np.abs(path.poses[:, 2, 3]).sum() > STOREY_M:
            closing = NO_PATH.then(invert(measured), covariance, odometry=False)
            climb = climb_m(path.after(closing), float(np.hypot(*error[3:5])))
            error[2] = -climb or error[2]
        return Cycle(path, error, sums[0], sums[1] + covariance, sums[2], spread, bool(climb))

    def proximity(self, path: Path, radius_m: float) -> Cycle:
        """The cycle of the claim that the path ends within `radius_m` of its start."""
        back, sums, spread = chain(*path[:4])
        vague = np.diag([radius_m] * 3 + [np.pi] * 3) ** 2
        return Cycle(path, np.r_[back[:3, 3], 0, 0, 0], sums[0], sums[1] + vague, sums[2], spread)

    def fits(self, cycle: Cycle, *, faulty: bool = False) -> bool:
        """A chi-square test, on healthy odometry or on faulty."""
        covariance = self._mixture(cycle)[-1] if faulty else self._healthy(cycle)
        return not cycle.changes_floor and squared_distance(cycle.error, covariance) <= GATE

    def evidence(self, cycle: Cycle | None) -> float:
        """In nats, for the closure being true. With no cycle, there is no evidence."""
        if cycle is None:
            return 0.0 if self._look_alikes else MAX_CREDIT_NATS
        if cycle.changes_floor:
            return OTHER_FLOOR_NATS
        log_weights = self._log_weights if cycle.is_long else LOG_PRIOR
        return float(np.logaddexp.reduce(log_weights + self._log_ratios(cycle)))

    def learn_noise(self, cycle: Cycle) -> None:
        """Take a short cycle between two closures of one cluster."""
        # In a level cycle the errors in height and tilt are zero, so they are left out.
        axes = np.union1d(PLANAR_AXES, np.flatnonzero(np.abs(cycle.error) > 1e-9))
        self.noise.learn(
            cycle.error[axes], block(cycle.odometry, axes), block(cycle.closures, axes)
        )

    def learn_loop(self, cycle: Cycle) -> None:
        """Take a loop that was accepted.

        After kilometres of new road the stated noise admits any street in the district. Odometry
        that has closed long loops far better than that is expected to do so again. On the whole
        of KITTI 00, a fifth as many wrong places then pass for plausible.
        """
        if cycle.is_long and self._look_alikes:
            posterior = self._log_weights + self._log_ratios(cycle)
            posterior -= np.logaddexp.reduce(posterior)
            self._log_weights = np.maximum(posterior, MIN_LOG_WEIGHT)

    def _healthy(self, cycle: Cycle) -> Array:
        return self.noise.odometry * cycle.odometry + self.noise.closures * cycle.closures

    def _mixture(self, cycle: Cycle) -> Array:
        covariances = ODOMETRY_SCALES * self.noise.odometry * cycle.odometry
        covariances[-1] += cycle.slip_and_bias
        return np.asarray(covariances + CLOSURE_SCALES * self.noise.closures * cycle.closures)

    def _log_ratios(self, cycle: Cycle) -> Array:
        """For each Gaussian of the mixture, the error's log likelihood over a look-alike's."""
        covariances = self._mixture(cycle)
        error = cycle.error
        planar = block(covariances, PLANAR_AXES)
        planar_error = error[PLANAR_AXES]
        # Look-alikes agree in height and tilt too, so those axes can only count against a closure.
        chi_squares = np.maximum(
            np.linalg.inv(planar) @ planar_error @ planar_error,
            np.linalg.inv(covariances) @ error @ error - len(error),
        )
        anywhere = planar + LOOK_ALIKE_SPREAD + np.diag([cycle.spread_m2, cycle.spread_m2, 0])
        credits = (np.linalg.slogdet(anywhere)[1] - np.linalg.slogdet(planar)[1]) / 2
        credits = np.minimum(credits if self._look_alikes else np.inf + credits, MAX_CREDIT_NATS)
        credits[-1] = 0.0  # A closure that is slightly wrong is as likely as a slip.
        return np.asarray(credits - chi_squares / 2)
