"""map -> odom and `pose`, sent at the odometry's rate with the latest correction (REP 105)."""

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from tf2_msgs.msg import TFMessage

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.inputs.odometry_feed import OdometryFeed
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records import OdometrySample
from catslam_ros.sensors.jumps import has_looped

WHEEL_MEMORY_NS = 5 * 10**9
SUGGESTED = np.diag([1.0, 1.0, 0.1, 0.05, 0.05, 0.35]) ** 2


class Correction:
    """With stereo odometry beside wheels, the graph corrects the first and TF knows the second."""

    def __init__(self, node: StageNode) -> None:
        self._node, self._map_frame = node, node.config.ros.map_frame
        self._tf = node.advertise(TFMessage, topics.TF, 100)
        self._pose = node.advertise(PoseWithCovarianceStamped, topics.POSE, 10)
        both = node.config.odometry_source == "stereo" and node.config.ros.wheels
        self._wheels = OdometryTrack() if both else None
        self._feed = OdometryFeed(node, self._on_odometry)
        self._wheel_feed = OdometryFeed(node, self._on_wheels, wheels=True)
        self._sent_ns: int | None = None
        self._map_from_wheels: list[float] | None = None
        self._unmatched: tuple[int, Pose] | None = None
        self._latest: tuple[Pose, list[float], Pose, Array] | None = None
        self._odom_from_base: Pose | None = None
        self.odom_from_keyframe: Pose | None = None

    def forget(self) -> None:
        """The map has changed, so nothing is sent until the next keyframe."""
        self._latest, self._map_from_wheels, self._unmatched = None, None, None

    def suggest(self, map_from_base: Pose) -> Pose:
        """Take the robot to be there now. Returns where that puts the last keyframe."""
        now, then = self._odom_from_base, self.odom_from_keyframe
        if now is None or then is None:
            return map_from_base
        map_from_keyframe = np.asarray(map_from_base @ poses.invert(now) @ then)
        self.update(then, map_from_keyframe, SUGGESTED)
        return map_from_keyframe

    def connect(self) -> None:
        self._feed.connect()
        if self._wheels is not None:
            self._wheel_feed.connect()

    def update(self, odom_from_keyframe: Pose, map_from_keyframe: Pose, covariance: Array) -> None:
        """May be called from another thread."""
        map_from_odom = map_from_keyframe @ poses.invert(odom_from_keyframe)
        values = poses.to_xyz_quat(map_from_odom).tolist()
        self._latest = map_from_odom, values, odom_from_keyframe, covariance

    def _on_odometry(self, sample: OdometrySample) -> None:
        stamp_ns, now = sample.stamp_ns, sample.xyz_quat
        valid, latest = poses.is_pose(now), self._latest
        if latest and self._wheels is None:
            self._send(stamp_ns, self._feed.frame, latest[1])
        if not valid:
            return
        self._odom_from_base = odom_from_base = poses.from_xyz_quat(now)
        if latest is None:
            return
        map_from_odom, _, odom_from_keyframe, covariance = latest
        if self._unmatched is None or has_looped(self._unmatched[0], stamp_ns):
            self._unmatched = stamp_ns, map_from_odom @ odom_from_base
        if self._pose.get_subscription_count():
            carry = poses.adjoint(poses.invert(odom_from_base) @ odom_from_keyframe)
            pose = convert.pose_with_covariance(
                map_from_odom @ odom_from_base, carry @ covariance @ carry.T
            )
            header = convert.header(stamp_ns, self._map_frame)
            self._pose.publish(PoseWithCovarianceStamped(header=header, pose=pose))

    def _on_wheels(self, sample: OdometrySample) -> None:
        assert self._wheels is not None
        stamp_ns = sample.stamp_ns
        if has_looped(self._wheels.last_ns, stamp_ns):
            self._wheels, self._map_from_wheels = OdometryTrack(), None
        self._wheels.add(stamp_ns, sample.xyz_quat)
        self._wheels.forget_before(stamp_ns - WHEEL_MEMORY_NS)
        if self._unmatched and self._unmatched[0] <= stamp_ns:
            (then_ns, map_from_base), self._unmatched = self._unmatched, None
            if (then := self._wheels.at(then_ns)) is not None:
                self._map_from_wheels = poses.to_xyz_quat(
                    map_from_base @ poses.invert(then)
                ).tolist()
        if self._map_from_wheels:
            self._send(stamp_ns, self._wheel_feed.frame, self._map_from_wheels)

    def _send(self, stamp_ns: int, frame: str, map_from_odom: list[float]) -> None:
        last_ns = self._sent_ns
        if last_ns is not None and stamp_ns <= last_ns and not has_looped(last_ns, stamp_ns):
            return  # Every TF listener would warn of it.
        self._sent_ns = stamp_ns
        correction = convert.transform(stamp_ns, self._map_frame, frame, map_from_odom)
        self._tf.publish(TFMessage(transforms=[correction]))
