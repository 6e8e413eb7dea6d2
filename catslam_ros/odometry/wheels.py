"""The robot's own odometry, and our model of its noise. Drivers' covariances are often made up."""

import math
from collections import Counter, deque

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config, OdometryConfig
from catslam_ros.geometry.poses import angle_rad, distance_m, invert, skew
from catslam_ros.odometry.breaks import BreakDetector
from catslam_ros.odometry.planarity import BOUNCE_SHARE, LEVEL_RAD, Heights, freedoms
from catslam_ros.odometry.protocol import NO_INFORMATION, Motion, Odometry
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import Event, OdometrySample, Sensors

# The travel that adds as much variance as a turn of one radian, to position and to heading.
POSITION_M_PER_RAD = 0.25
HEADING_M_PER_RAD = 4.0
MIN_TRAVEL_M = 1e-3
"""Keeps the covariance invertible for a robot that stands still."""


class ExternalOdometry(Odometry):
    """The poses that the robot reports, as from wheels, interpolated at other sensors' stamps."""

    is_metric = is_external = is_planar = True

    def __init__(self, config: Config, sensors: Sensors | None = None) -> None:
        self.dropped: Counter[str] = Counter()
        self._noise = config.odometry
        self.restart()

    def restart(self) -> None:
        """Forget all samples, as when the clock was reset."""
        self.track = OdometryTrack()
        self._heights = Heights()
        self.is_level = True
        """Whether it has reported no roll or pitch."""
        self._detector = BreakDetector()
        self._breaks_ns: deque[tuple[int, int]] = deque(maxlen=100)
        """The stamps of the samples on each side of a break."""
        self._last_ns = 0
        self._last: Pose | None = None

    def add(self, event: Event, guess: Motion | None = None) -> Motion | None:
        """Samples are kept. Any other event gets the motion since the last such event."""
        if isinstance(event, OdometrySample):
            self._add_sample(event)
            return None
        last_ns = self._last_ns
        last = self._last
        self._last_ns = now_ns = event.stamp_ns
        self._last = now = self.track.at(now_ns)
        if now is None:
            return None
        if last is None or self.has_broken(last_ns, now_ns):
            return Motion.of(now_ns, now, np.eye(4), NO_INFORMATION)
        step = invert(last) @ now
        covariance = step_covariance(step, self._noise)
        return Motion(now_ns, now, step, np.linalg.inv(covariance), covariance)

    def has_broken(self, since_ns: int, until_ns: int) -> bool:
        breaks_ns = self._breaks_ns
        return bool(breaks_ns) and any(a < until_ns and since_ns < b for a, b in breaks_ns)

    def _add_sample(self, sample: OdometrySample) -> None:
        continuity = self._detector.add(sample.stamp_ns, sample.xyz_quat, sample.is_unrelated)
        if continuity.fault:
            self.dropped[continuity.fault] += 1
            return
        if continuity.break_reason:
            self._breaks_ns.append((self.track.last_ns or 0, sample.stamp_ns))
        self.track.add(sample.stamp_ns, sample.xyz_quat)
        self.is_planar = self._heights.add(sample.xyz_quat[2])
        self.is_level &= abs(sample.xyz_quat[3]) + abs(sample.xyz_quat[4]) < LEVEL_RAD


def step_variances(travel_m: float, turn_rad: float, config: OdometryConfig) -> tuple[float, float]:
    """In position and in heading. They grow in proportion, so cutting a path changes nothing."""
    travel_m = max(travel_m, MIN_TRAVEL_M)
    position = config.translation_noise_m**2 * (travel_m + POSITION_M_PER_RAD * turn_rad)
    noise_rad = math.radians(config.rotation_noise_deg)
    return position, noise_rad**2 * (travel_m + HEADING_M_PER_RAD * turn_rad)


def step_covariance(step: Pose, config: OdometryConfig, follows_slopes: bool = False) -> Array:
    """The 6x6 covariance of `step`, a previous-from-current pose."""
    position, heading = step_variances(distance_m(step), angle_rad(step), config)
    climbing, tilting = (BOUNCE_SHARE, 1) if follows_slopes else freedoms(step, position, heading)
    turning = heading * np.diag([tilting, tilting, 1.0])
    # A heading error swings the part s of the step that is left: s averages 1/2, and s² 1/3.
    lever = -skew(step[:3, :3].T @ step[:3, 3])
    covariance = np.empty((6, 6))
    covariance[:3, :3] = position * np.diag([1.0, 1.0, climbing]) + lever @ turning @ lever.T / 3
    covariance[:3, 3:] = lever @ turning / 2
    covariance[3:, :3] = covariance[:3, 3:].T
    covariance[3:, 3:] = turning
    return covariance
