"""Sends map -> odom and `localization_state` from a loop of their own, and `pose`."""

import logging
import time
from collections.abc import Callable

from geometry_msgs.msg import PoseWithCovarianceStamped
from std_msgs.msg import Empty, String
from tf2_msgs.msg import TFMessage

from catslam_ros.localisation.map_to_odom import MapToOdom
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.inputs.odometry_feed import OdometryFeed
from catslam_ros.nodes.inputs.tf_listener import TfListener
from catslam_ros.nodes.outputs.tf_rivals import TfRivals
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.events import OdometrySample

log = logging.getLogger(__name__)

PERIOD_S = 0.05


class CorrectionPublisher:
    """The ROS side of `MapToOdom` and `LocalisationState`, which decide what is sent."""

    def __init__(self, node: StageNode) -> None:
        self._node = node
        self._map_frame = node.config.ros.map_frame.lstrip("/")
        self.map_to_odom = MapToOdom(node.config)
        self.state = self.map_to_odom.state
        self._tf = node.advertise(TFMessage, topics.TF, 100)
        self._pose = node.advertise(PoseWithCovarianceStamped, topics.POSE, 10)
        self._states = node.advertise(String, topics.LOCALIZATION_STATE, topics.latched())
        self._requests = node.advertise(Empty, topics.KEYFRAME_WANTED, 1)
        self._feed = OdometryFeed(node, self._on_odometry)
        self._wheel_feed = OdometryFeed(node, self._on_wheels, wheels=True)
        self._said = self._advised = self._sent_child = ""
        self.on_odometry: Callable[[OdometrySample, str, int | None], None] = lambda *_: None
        """Gets each new sample, the base's frame, and the stamp since which it is unbroken."""
        self._rivals: TfRivals | None = None
        node.health.show("localization_state", self.state.state)

    def connect(self) -> None:
        if source_of(self._node.config).is_metric:
            self._feed.connect()
            if self.map_to_odom.beside_wheels:
                self._wheel_feed.connect()
            if self.map_to_odom.follows_tf:
                TfListener(self._node, self.map_to_odom.tf, always=True)
            self._rivals = TfRivals(self._node, self._map_frame)
            self._node.on_each_report(self._check_rivals)
        self._loop = self._node.start_loop(self._send, PERIOD_S, self._fall_silent)

    def tick(self) -> None:
        if self.state.wants_keyframe(time.monotonic()):
            self.request_keyframe()
        self._align()

    def request_keyframe(self) -> None:
        self._requests.publish(Empty())

    def _check_rivals(self) -> None:
        """Before any odometry, another robot's frames could pass for ours."""
        reader = (self._wheel_feed if self.map_to_odom.beside_wheels else self._feed).reader
        if self._rivals and self.map_to_odom.odom_from_base is not None:
            self._rivals.check(self._sent_child or reader.frame, reader.base_frame)

    def _align(self) -> None:
        feed = self._wheel_feed if self.map_to_odom.beside_wheels else self._feed
        self.map_to_odom.align(feed.reader.frame, self._feed.reader.base_frame)

    def _on_odometry(self, sample: OdometrySample) -> None:
        is_newest = self.map_to_odom.add_odometry(sample)
        if self.map_to_odom.needs_alignment:
            self._align()
        # A laser may find the robot again within one period, and the loss must still be announced.
        if self.map_to_odom.is_overdue or self.state.state != self._said:
            self._loop.wake()
        if is_newest:
            self.on_odometry(sample, self._feed.reader.base_frame, self.state.unbroken_ns)
        is_wanted = is_newest and self._pose.get_subscription_count()
        if is_wanted and (estimate := self.map_to_odom.pose()):
            header = convert.header(sample.stamp_ns, self._map_frame)
            pose = convert.pose_with_covariance(*estimate)
            self._pose.publish(PoseWithCovarianceStamped(header=header, pose=pose))

    def _on_wheels(self, sample: OdometrySample) -> None:
        reader = self._wheel_feed.reader
        self.map_to_odom.add_wheels(reader.frame, reader.base_frame, sample)

    def _send(self) -> None:
        if due := self.map_to_odom.transform(self._node.get_clock().now().nanoseconds):
            message = convert.transform(due.stamp_ns, self._map_frame, due.child, due.xyz_quat)
            self._sent_child = due.child
            if self._rivals:
                self._rivals.add_ours(message)
            self._tf.publish(TFMessage(transforms=[message]))
        state = self.state.state
        advice = self.state.advice
        health = self._node.health
        text = advice and f"the robot is {state}: {advice}"
        if text != self._advised:
            health.clear("localisation")
        self._advised = text
        if text:
            # Every start is a search, so the log warns only of a loss.
            health.warn("localisation", text, quiet=state != "lost")
        elif state != self._said:
            log.info("the robot is %s", state)
        self._say(state)

    def _fall_silent(self) -> None:
        """The topic is latched, so a stopped node must not leave a state that implies a pose."""
        self._say("searching")

    def _say(self, state: str) -> None:
        if state != self._said:
            self._said = state
            self._node.health.show("localization_state", state)
            self._states.publish(String(data=state))
