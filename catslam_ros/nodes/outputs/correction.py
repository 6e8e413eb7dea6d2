"""Sends map -> odom and `pose` at the odometry's rate."""

from geometry_msgs.msg import PoseWithCovarianceStamped
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.inputs.odometry_feed import OdometryFeed
from catslam_ros.odometry.track import XyzQuat
from catslam_ros.pipeline.map_to_odom import MapToOdom
from catslam_ros.records import OdometrySample


class CorrectionPublisher:
    """The ROS side of `MapToOdom`, which decides what is sent."""

    def __init__(self, node: StageNode) -> None:
        config = node.config
        self.state = MapToOdom(config.odometry_source == "stereo" and config.ros.wheels)
        self._map_frame = config.ros.map_frame
        self._tf = node.advertise(TFMessage, topics.TF, 100)
        self._pose = node.advertise(PoseWithCovarianceStamped, topics.POSE, 10)
        self._feed = OdometryFeed(node, self._on_odometry)
        self._wheel_feed = OdometryFeed(node, self._on_wheels, wheels=True)

    def connect(self) -> None:
        self._feed.connect()
        if self.state.beside_wheels:
            self._wheel_feed.connect()

    def _on_odometry(self, sample: OdometrySample) -> None:
        self._send(sample.stamp_ns, self._feed.reader.frame, self.state.add_odometry(sample))
        is_wanted = self._pose.get_subscription_count() and poses.is_pose(sample.xyz_quat)
        if is_wanted and (estimate := self.state.pose()):
            header = convert.header(sample.stamp_ns, self._map_frame)
            pose = convert.pose_with_covariance(*estimate)
            self._pose.publish(PoseWithCovarianceStamped(header=header, pose=pose))

    def _on_wheels(self, sample: OdometrySample) -> None:
        self._send(sample.stamp_ns, self._wheel_feed.reader.frame, self.state.add_wheels(sample))

    def _send(self, stamp_ns: int, odom_frame: str, transform: XyzQuat | None) -> None:
        if transform:
            message = convert.transform(stamp_ns, self._map_frame, odom_frame, transform)
            self._tf.publish(TFMessage(transforms=[message]))
