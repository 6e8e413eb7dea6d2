"""The transform map -> odom of REP 105, and the robot's pose that follows from it."""

import math
from collections import deque
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.localisation.state import MAX_LAG_NS, Fix, LocalisationState
from catslam_ros.odometry.planarity import Heights, flattened
from catslam_ros.odometry.sources import is_fused, source_of
from catslam_ros.odometry.track import XyzQuat
from catslam_ros.odometry.wheels import ExternalOdometry
from catslam_ros.records.events import OdometrySample
from catslam_ros.sensors import topic_names
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sensors.frames import FrameTree

MAX_SAMPLES = 1000


class Transform(NamedTuple):
    """map -> odom, as it is to be sent."""

    stamp_ns: int
    child: str
    xyz_quat: XyzQuat


class _Alignment(NamedTuple):
    """The base at one instant, by the odometry that the graph corrects and by TF's.

    It is replaced whole, since another thread reads it.
    """

    tf_frame: str
    odom_from_base: Pose
    tf_from_base: Pose
    is_planar: bool


class MapToOdom:
    """The value and the stamp of map -> odom. `state` decides whether there is one.

    Users of TF multiply it by TF's odom -> base, which an EKF or the wheels may own. So it is
    computed against that, and against the odometry that the graph corrects only if TF has none.
    One thread adds to it, and any may read.
    """

    def __init__(self, config: Config) -> None:
        self.state = LocalisationState(config)
        self.tf = FrameTree()
        """To be filled from /tf and /tf_static."""
        source = source_of(config)
        self.beside_wheels = is_fused(config) and (config.ros.wheels or not source.needs_pairs)
        """Whether TF may have the wheels, and not ours. Beside a laser they may come late."""
        self._source_on_tf = ExternalOdometry if self.beside_wheels else source
        is_read_from_tf = topic_names.is_tf(config.ros.odometry_topic)
        self.follows_tf = self.beside_wheels or not (source.has_own_node or is_read_from_tf)
        """Whether TF's odom -> base can differ from the odometry that the graph corrects."""
        self._map_frame = config.ros.map_frame.lstrip("/")
        self._tolerance_ns = round(1e9 * config.ros.transform_tolerance_s)
        self._wheels = FrameTree()
        self._samples: deque[OdometrySample] = deque(maxlen=MAX_SAMPLES)
        self._newest: OdometrySample | None = None
        self._newest_wheels_ns = 0
        self._alignment: _Alignment | None = None
        self._is_on_tf = False
        self._heights = Heights()
        self._sent_ns: int | None = None

    @property
    def odom_from_base(self) -> Pose | None:
        """By the last valid odometry."""
        return poses.from_xyz_quat(newest.xyz_quat) if (newest := self._newest) else None

    @property
    def needs_alignment(self) -> bool:
        return self._alignment is None

    @property
    def is_overdue(self) -> bool:
        """Whether the odometry is catching up with the last transform, as in a fast replay."""
        newest = self._newest
        sent_ns = self._sent_ns
        return bool(newest and sent_ns and 2 * (sent_ns - newest.stamp_ns) < self._tolerance_ns)

    def add_odometry(self, sample: OdometrySample) -> bool:
        """Take the odometry that the graph corrects. True if `pose` is now this sample's."""
        for passed in self.state.add_odometry(sample):
            self._newest = passed
            if passed:
                self._samples.append(passed)
            else:
                self._samples.clear()
                self._alignment = None
                self._is_on_tf = False
                self._heights = Heights()
        return self._newest is sample

    def add_wheels(self, frame: str, base: str, sample: OdometrySample) -> None:
        """Take the wheels' topic, which stands in for their TF."""
        self._wheels.add(frame, base, sample.xyz_quat, False, sample.stamp_ns)
        self._newest_wheels_ns = sample.stamp_ns

    def align(self, frame: str, base: str) -> None:
        """Compare the two odometries at the last stamp that both have reached. Call it often.

        `frame` is the parent frame on the robot's odometry topic.
        """
        if frame == self._map_frame:
            self._alignment = None
            raise CatslamError(
                f"the odometry's frame is called '{frame}', as the map's is, so no TF is sent; "
                "give ros.map_frame another name"
            )
        for tree in self.tf, self._wheels:
            above = list(takewhile(self._map_frame.__ne__, tree.lineage(base)[1:]))
            root = frame if frame in above else next(filter(topic_names.is_odom_frame, above), "")
            if root:
                joints = tree.joints_between(root, base).values()
                reached_ns = min((joint.last_ns for joint in joints), default=math.inf)
                sample = next(
                    (s for s in reversed(self._samples) if s.stamp_ns <= reached_ns), None
                )
                if sample and (on_tf := tree.transform_at(root, base, sample.stamp_ns)):
                    self._align(root, sample.xyz_quat, on_tf)
                    self._is_on_tf = True
                    return
        if self._newest and not (self.beside_wheels or self._is_on_tf):
            self._align(frame, self._newest.xyz_quat, self._newest.xyz_quat)

    def transform(self, now_ns: int) -> Transform | None:
        """The transform to send at this time by the node's clock, if any. Call from one thread."""
        self.state.see_clock(now_ns)
        fix = self.state.fix
        alignment = self._alignment
        newest = self._newest
        if not (fix and alignment and newest):
            return None
        stamp_ns = max(
            ns
            for ns in (newest.stamp_ns, self._newest_wheels_ns, now_ns)
            if ns <= newest.stamp_ns + MAX_LAG_NS
        )
        stamp_ns = stamp_ns + self._tolerance_ns
        last_ns = self._sent_ns
        # Every TF listener would warn of a stamp that is not new.
        if (
            last_ns is not None
            and stamp_ns <= last_ns
            and not has_looped(last_ns - MAX_LAG_NS, stamp_ns)
        ):
            return None
        self._sent_ns = stamp_ns
        values = poses.to_xyz_quat(_map_from_tf(fix, alignment))
        return Transform(stamp_ns, alignment.tf_frame, tuple(values.tolist()))

    def pose(self) -> tuple[Pose, Array] | None:
        """`map_from_base` at the last valid odometry, with its covariance; None if unknown."""
        fix = self.state.fix
        alignment = self._alignment
        now = self.odom_from_base
        if fix is None or now is None:
            return None
        pose = fix.map_from_odom @ now
        if alignment and alignment.is_planar:
            on_tf = alignment.tf_from_base
            pose = flattened(pose) @ poses.invert(flattened(on_tf)) @ on_tf
        carry = poses.adjoint(poses.invert(now) @ fix.odom_from_keyframe)
        return pose, carry @ fix.covariance @ carry.T

    def _align(self, frame: str, corrected: XyzQuat, on_tf: XyzQuat) -> None:
        is_planar = self._source_on_tf.is_planar and self._heights.add(on_tf[2])
        both = poses.from_xyz_quat(corrected), poses.from_xyz_quat(on_tf)
        self._alignment = _Alignment(frame, *both, is_planar)


def _map_from_tf(fix: Fix, alignment: _Alignment) -> Pose:
    """A planar robot gets no height or tilt, since Nav2 drops obstacles that lie below zero."""
    map_from_base = fix.map_from_odom @ alignment.odom_from_base
    tf_from_base = alignment.tf_from_base
    if alignment.is_planar:
        map_from_base, tf_from_base = flattened(map_from_base), flattened(tf_from_base)
    return np.asarray(map_from_base @ poses.invert(tf_from_base))
