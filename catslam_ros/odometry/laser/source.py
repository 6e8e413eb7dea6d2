"""Odometry from level line scanners, with the wheels as a loose prior or with none.

The lasers give x, y and yaw. Height and tilt are the wheels', if those report any.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.se2 import IDENTITY, Pose2
from catslam_ros.odometry.fusion.reckoning import Reckoning
from catslam_ros.odometry.planarity import flattened
from catslam_ros.odometry.protocol import UNRELATED, Motion, Odometry
from catslam_ros.odometry.wheels import step_covariance, step_variances
from catslam_ros.records.events import Event, OdometrySample, Sensors

if TYPE_CHECKING:
    from catslam_ros.geometry.planar.icp import Fit

State: TypeAlias = Literal["tracking", "bridged", "lost", "carried"]

UNSEEN_SIGMAS = 1.0, 1.0
"""Of the velocity and the rate of turn, while neither a scan nor the wheels measure them."""
_NO_INFORMATION = np.zeros((3, 3))
_OFF_PLANE = np.ix_([2, 3, 4], [2, 3, 4])


@dataclass(frozen=True, eq=False)
class LaserMotion(Motion):
    """The motion to one event's stamp, and what it rests on."""

    state: State
    scan: Scan | None
    """Deskewed: as if every point had been measured at the stamp."""
    shortest_span: float
    """Over which it can judge the wheels."""
    sizes: tuple[float, float]
    """The travel and the turn of its guess, or its own if that has none."""
    unmeasured: tuple[str, ...] = ()
    """The axes of the base along which a lidar's match says next to nothing."""


class LaserOdometry(Odometry):
    """Scan-to-map matching. The wheels' samples must come ahead of the scans."""

    is_metric = has_own_node = needs_scans = is_planar = True

    def __init__(
        self, config: Config, sensors: Sensors | None = None, reckoning: Reckoning | None = None
    ) -> None:
        # Every node reads the declarations above, and only one should pay for loading the kernels.
        from catslam_ros.odometry.laser import noise, slip, tracker

        self._new_tracker = tracker.Tracker
        self._in_space = noise.in_space
        self._slip = slip
        self.is_seconded = False
        """Set it while a camera and the wheels agree on the guess."""
        self._config = config.odometry
        self._tracker = tracker.Tracker()
        self._reckoning = reckoning or Reckoning(config)
        self._pose = IDENTITY
        self._flat_from_base: Pose | None = None
        """The height and the tilt, once the wheels have reported any."""
        self._stamp_ns: int | None = None
        self._reading: tuple[float, ...] | None = None
        """The wheels' at that stamp."""
        self._blind_s = 0.0

    def restart(self) -> None:
        """Forget all but the pose, as when the clock was reset."""
        self._tracker = self._new_tracker(self._pose)
        self._stamp_ns = self._reading = None

    def add(self, event: Event, guess: Motion | None = None) -> LaserMotion | None:
        if isinstance(event, OdometrySample):
            self._reckoning.wheels.add(event)
        if not (isinstance(event, Scan) and event.is_planar):
            return None
        now_ns = event.stamp_ns
        reading, wheels = self._guessed(now_ns, guess)
        turn_rad = None
        if wheels is None and self._stamp_ns is not None:
            turn_rad = self._reckoning.gyro_turn(self._stamp_ns, now_ns)
        self._tracker.is_seconded = self.is_seconded
        step = self._tracker.add(event, wheels, self._sweep(event), turn_rad)
        state: State = "lost" if wheels is None else "bridged"
        is_guess = wheels is None and step.fit is not None and step.fit.is_degenerate
        state = state if step.state == "unmatched" or is_guess else step.state
        return self._motion(now_ns, reading, wheels, guess, step.fit, state, step.scan)

    def coast(self, stamp_ns: int, guess: Motion | None = None) -> LaserMotion:
        """The motion by the guess or the wheels alone, to a stamp at which there is no scan."""
        reading, wheels = self._guessed(stamp_ns, guess)
        self._tracker.coast(stamp_ns, wheels or IDENTITY)
        state: State = "bridged"
        if wheels is None and self._reading is not None:
            state = "carried"  # The wheels jumped, and nothing else saw what the robot did.
        return self._motion(stamp_ns, reading, wheels, guess, None, state, None)

    def _guessed(
        self, stamp_ns: int, guess: Motion | None
    ) -> tuple[tuple[float, ...] | None, Pose2 | None]:
        """The pose of the guess or else of the wheels, and its step since the last event."""
        reading = self._reckoning.wheels.track.values_at(stamp_ns)
        if guess:
            reading = tuple(poses.to_xyz_quat(guess.odom_from_base).tolist())
        if reading and self._stamp_ns is None and self._pose == IDENTITY:
            # The map's frame is the wheels' at the start, as it is without a laser.
            self._pose = self._tracker.pose = se2.of_values(reading)
        if not (reading and self._reading) or self._stamp_ns is None:
            return reading, None
        step = se2.between(se2.of_values(self._reading), se2.of_values(reading))
        if guess:
            return reading, step if guess.information.any() else None
        if self._reckoning.wheels.has_broken(self._stamp_ns, stamp_ns):
            return reading, None
        return reading, self._reckoning.mended(step, self._stamp_ns, stamp_ns)

    def _sweep(self, scan: Scan) -> Array | None:
        """The wheels' path while the scan was taken."""
        first_s, last_s = scan.span_s
        if first_s == last_s:
            return None
        knots = [
            self._reckoning.planar_step(scan.stamp_ns, scan.stamp_ns + round(1e9 * knot_s))
            for knot_s in np.linspace(first_s, last_s, 5).tolist()
        ]
        return np.array(knots) if all(knots) else None

    def _motion(
        self,
        stamp_ns: int,
        reading: tuple[float, ...] | None,
        wheels: Pose2 | None,
        guess: Motion | None,
        fit: "Fit | None",
        state: State,
        scan: Scan | None,
    ) -> LaserMotion:
        pose = self._tracker.pose
        step = se2.between(self._pose, pose)
        elapsed_s = 0.0 if self._stamp_ns is None else (stamp_ns - self._stamp_ns) / 1e9
        blind_s = self._blind_s + elapsed_s
        self._blind_s = blind_s if state == "lost" else 0.0
        travel_m = math.hypot(step[0], step[1])
        position, heading = step_variances(travel_m, abs(step[2]), self._config)
        if wheels is None:
            # A wrong velocity stays wrong, so the variance goes as t².
            added_s2 = blind_s**2 - (blind_s - elapsed_s) ** 2
            position += UNSEEN_SIGMAS[0] ** 2 * added_s2
            heading += UNSEEN_SIGMAS[1] ** 2 * added_s2
        elif guess:
            position, heading = guess.covariance.diagonal()[:2].max(), guess.covariance[5, 5]
        information = fit.information if fit else _NO_INFORMATION
        # If few points overrule the wheels, either of the two may be wrong.
        rival = wheels if wheels and fit and fit.constraint < self._slip.FEW_POINTS else step
        matrices = self._in_space(pose, step, rival, information, position, heading)
        if self._flat_from_base is not None or (reading and any(reading[2:5])):
            matrices = self._off_plane(matrices, reading, is_unbroken=wheels is not None)
            if guess and wheels:
                matrices[3][_OFF_PLANE] = guess.covariance[_OFF_PLANE]
        self._pose = pose
        self._stamp_ns = stamp_ns
        self._reading = reading
        odom_from_base, last_from_base, own, covariance = matrices
        moved = wheels if wheels and any(wheels) else step
        return LaserMotion(
            stamp_ns,
            odom_from_base,
            last_from_base,
            own,
            UNRELATED if state == "carried" else covariance,
            state,
            scan,
            shortest_span=math.inf if fit is None else self._slip.shortest_span(fit),
            sizes=(math.hypot(moved[0], moved[1]), abs(moved[2])),
        )

    def _off_plane(
        self,
        matrices: tuple[Pose, Pose, Array, Array],
        reading: tuple[float, ...] | None,
        is_unbroken: bool,
    ) -> tuple[Pose, Pose, Array, Array]:
        pose, step, information, covariance = matrices
        before = self._flat_from_base
        if before is None and self._stamp_ns is not None:
            before = np.eye(4)
        now = before
        if reading:
            by_wheels = poses.from_xyz_quat(reading)
            now = poses.invert(flattened(by_wheels)) @ by_wheels
            if before is not None and self._stamp_ns is not None:
                rise_m = reading[2] - self._reading[2] if is_unbroken and self._reading else 0.0
                now[2, 3] = before[2, 3] + rise_m
        assert now is not None
        self._flat_from_base = now
        self.is_planar = self._reckoning.wheels.is_planar
        step = poses.invert(now if before is None else before) @ step @ now
        covariance[_OFF_PLANE] = step_covariance(step, self._config)[_OFF_PLANE]
        return pose @ now, step, information, covariance
