"""The transform map -> odom of REP 105, and the robot's pose that follows from it."""

from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.track import OdometryTrack, XyzQuat
from catslam_ros.records import KeyframeResult, OdometrySample
from catslam_ros.sensors.clock import has_looped

WHEEL_MEMORY_NS = 5 * 10**9
SUGGESTED = np.diag([1.0, 1.0, 0.1, 0.05, 0.05, 0.35]) ** 2
"""The covariance that is reported with a pose from `initialpose`."""


class _Fix(NamedTuple):
    """The correction at one keyframe. It is replaced whole, since another thread reads it."""

    map_from_odom: Pose
    xyz_quat: XyzQuat
    odom_from_keyframe: Pose
    covariance: Array


class MapToOdom:
    """The state of map -> odom: whether it is known, its value, and when it may be sent.

    With `beside_wheels`, the graph corrects our stereo odometry while TF's odom frame belongs to
    the wheels, so the transform is computed against those.
    """

    def __init__(self, beside_wheels: bool = False) -> None:
        self.beside_wheels = beside_wheels
        self._fix: _Fix | None = None
        self._odom_from_base: Pose | None = None
        self._odom_from_keyframe: Pose | None = None
        self._sent_ns: int | None = None
        self._wheels = OdometryTrack()
        self._map_from_wheels: XyzQuat | None = None
        self._awaiting_wheels: tuple[int, Pose] | None = None
        """A stamp and `map_from_base` then, until the wheels have reached that stamp."""

    def forget(self) -> None:
        """The map has been replaced, so nothing is known until the next keyframe."""
        self._fix = self._map_from_wheels = self._awaiting_wheels = None

    def update(
        self, odom_from_keyframe: Pose, result: KeyframeResult, localising: bool = False
    ) -> None:
        """Take a keyframe's result. It may be called from another thread."""
        # An unanchored pose has no relation to a saved map, and would mislead a planner.
        if result.anchored or not localising:
            self._set(odom_from_keyframe, result.map_from_base, result.covariance)
        self._odom_from_keyframe = odom_from_keyframe

    def suggest(self, map_from_base: Pose) -> Pose:
        """Take the robot to be there now. Returns where that puts the last keyframe."""
        now, then = self._odom_from_base, self._odom_from_keyframe
        if now is None or then is None:
            return map_from_base
        map_from_keyframe = np.asarray(map_from_base @ poses.invert(now) @ then)
        self._set(then, map_from_keyframe, SUGGESTED)
        return map_from_keyframe

    def add_odometry(self, sample: OdometrySample) -> XyzQuat | None:
        """Take the odometry that the graph corrects. Returns the transform to send, if any."""
        fix, waiting = self._fix, self._awaiting_wheels
        if poses.is_pose(sample.xyz_quat):
            self._odom_from_base = now = poses.from_xyz_quat(sample.xyz_quat)
            if fix and (waiting is None or has_looped(waiting[0], sample.stamp_ns)):
                self._awaiting_wheels = sample.stamp_ns, fix.map_from_odom @ now
        return self._due(sample.stamp_ns, fix.xyz_quat) if fix and not self.beside_wheels else None

    def add_wheels(self, sample: OdometrySample) -> XyzQuat | None:
        """Take the wheels' odometry. Returns the transform to send, if any."""
        stamp_ns, waiting = sample.stamp_ns, self._awaiting_wheels
        if has_looped(self._wheels.last_ns, stamp_ns):
            self._wheels, self._map_from_wheels = OdometryTrack(), None
        self._wheels.add(stamp_ns, sample.xyz_quat)
        self._wheels.forget_before(stamp_ns - WHEEL_MEMORY_NS)
        if waiting and waiting[0] <= stamp_ns:
            self._awaiting_wheels = None
            if (then := self._wheels.at(waiting[0])) is not None:
                self._map_from_wheels = _xyz_quat(waiting[1] @ poses.invert(then))
        return self._due(stamp_ns, self._map_from_wheels) if self._map_from_wheels else None

    def pose(self) -> tuple[Pose, Array] | None:
        """`map_from_base` at the last valid odometry, with its covariance; None if unknown."""
        fix, now = self._fix, self._odom_from_base
        if fix is None or now is None:
            return None
        carry = poses.adjoint(poses.invert(now) @ fix.odom_from_keyframe)
        return fix.map_from_odom @ now, carry @ fix.covariance @ carry.T

    def _set(self, odom_from_keyframe: Pose, map_from_keyframe: Pose, covariance: Array) -> None:
        map_from_odom = map_from_keyframe @ poses.invert(odom_from_keyframe)
        self._fix = _Fix(map_from_odom, _xyz_quat(map_from_odom), odom_from_keyframe, covariance)

    def _due(self, stamp_ns: int, transform: XyzQuat) -> XyzQuat | None:
        """None for a stamp that is not new, since every TF listener would warn of it."""
        last_ns = self._sent_ns
        if last_ns is not None and stamp_ns <= last_ns and not has_looped(last_ns, stamp_ns):
            return None
        self._sent_ns = stamp_ns
        return transform


def _xyz_quat(pose: Pose) -> XyzQuat:
    return tuple(poses.to_xyz_quat(pose).tolist())
