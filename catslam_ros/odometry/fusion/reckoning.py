"""Dead reckoning by the calibrated wheels and the gyro, which gives the trackers their guesses."""

import math
from typing import TYPE_CHECKING

from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.se2 import Pose2
from catslam_ros.odometry.calibration.wheel_errors import WheelErrors
from catslam_ros.odometry.wheels import ExternalOdometry, step_variances

if TYPE_CHECKING:
    from catslam_ros.odometry.inertial.source import Imu

SIGMAS = 5.0
"""Wheels and a gyro that are further apart disagree."""
MAX_SLIP_RAD_S = 4.0
SKID_SHARES = 0.35, 1.0
"""A gyro that shows such a share of the wheels' turn is believed before it has been checked."""


class Reckoning:
    """The robot's motion between any two recent stamps, in either order."""

    def __init__(self, config: Config) -> None:
        self.wheels = ExternalOdometry(config)
        self.errors = WheelErrors()
        self.imu: Imu | None = None
        self.is_confirmed = False
        """Whether the gyro agreed with the wheels on the last step that was asked for."""
        self.overruled_rad = 0.0
        """What it added to that step against them."""
        self.signs: list[float] = []
        """Of the wheels' x, y and yaw, if any is reversed."""
        self._config = config.odometry

    @property
    def has_wheels(self) -> bool:
        return len(self.wheels.track) > 0

    def planar_step(self, since_ns: int, until_ns: int) -> Pose2 | None:
        if not (ends := self._ends(since_ns, until_ns)):
            return None
        return self.mended(se2.between(*map(se2.of_values, ends)), since_ns, until_ns)

    def step(self, since_ns: int, until_ns: int) -> Pose | None:
        """With whatever height and tilt the wheels report."""
        if not (ends := self._ends(since_ns, until_ns)):
            return None
        step = poses.invert(poses.from_xyz_quat(ends[0])) @ poses.from_xyz_quat(ends[1])
        flat = se2.of(step)
        change = se2.compose(self.mended(flat, since_ns, until_ns), se2.between(flat, se2.IDENTITY))
        return poses.from_planar(*change) @ step

    def gyro_turn(self, since_ns: int, until_ns: int) -> float | None:
        turn = self.imu.turn(since_ns, until_ns) if self.imu else None
        return turn.angle_rad if turn and turn.can_overrule else None

    def _ends(self, since_ns: int, until_ns: int) -> tuple[tuple[float, ...], ...] | None:
        first, last = self.wheels.track.values_at(since_ns), self.wheels.track.values_at(until_ns)
        if not (first and last) or self.wheels.has_broken(*sorted((since_ns, until_ns))):
            return None
        return first, last

    def mended(self, step: Pose2, since_ns: int, until_ns: int) -> Pose2:
        """A step of the wheels', less their errors, and with the gyro's turn weighed in."""
        self.is_confirmed = False
        self.overruled_rad = 0.0
        if any(self.errors):
            step = self.errors.mended(step, (until_ns - since_ns) / 1e9)
        if self.signs:
            step = self.signs[0] * step[0], self.signs[1] * step[1], self.signs[2] * step[2]
        if not (self.imu and (turn := self.imu.turn(since_ns, until_ns))):
            return step
        # Wheels that stall in a turn are no surer for that, but wheels at rest are sure.
        turned_rad = max(abs(step[2]), abs(turn.angle_rad) - 2 * math.sqrt(turn.variance))
        travel_m = math.hypot(step[0], step[1])
        variance = step_variances(travel_m, turned_rad, self._config)[1]
        gap_rad = turn.angle_rad - step[2]
        if gap_rad**2 > SIGMAS**2 * (variance + turn.variance):
            is_glitch = abs(gap_rad) > MAX_SLIP_RAD_S * abs(until_ns - since_ns) / 1e9
            is_skid = step[2] != 0 and SKID_SHARES[0] < turn.angle_rad / step[2] < SKID_SHARES[1]
            share = float((turn.can_overrule or is_skid) and not is_glitch)
            self.overruled_rad = share * gap_rad
        else:
            self.is_confirmed = turn.can_overrule
            share = variance / (variance + turn.variance) if travel_m or turned_rad else 0.0
        half = share * gap_rad / 2
        return se2.compose((0.0, 0.0, half), (step[0], step[1], step[2] + half))
