"""Publishes a recording on the topics that a robot would. `catslam replay` does so at its pace."""

import time
from collections.abc import Collection, Iterator
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.exceptions import InvalidNamespaceException
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock
from tf2_msgs.msg import TFMessage

from catslam_ros.config import NO_CAMERA
from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.dds import make_room_for_images
from catslam_ros.nodes.inputs.sensor_feed import message_class
from catslam_ros.records.events import Event, GnssFix, ImuSample, OdometrySample
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sensors.encoding import serialise
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sensors.kinds.odometry import ODOMETRY
from catslam_ros.sensors.kinds.table import kind_of, layout_of, pacer_of, stream_of
from catslam_ros.sources.recording import Recording

DISCOVERY_S = 2.0
"""Time for subscribers to find the topics before the first message, and to take the last."""
_SENT_AHEAD = OdometrySample, ImuSample, GnssFix
"""These run ahead of the other sensors, so they set neither the clock nor the pace."""


def _keeps_time(event: Event, pacer: str) -> bool:
    return not isinstance(event, _SENT_AHEAD) or stream_of(event) == pacer


def topic_settings(recording: Recording) -> dict[str, Any]:
    """The settings with which nodes hear this recording."""
    settings = layout_of(recording.sensors).settings
    has_own_odometry = recording.sensors.stereo is not None or bool(recording.sensors.lasers)
    return settings | {
        "ros.cameras": settings["ros.cameras"] or [NO_CAMERA],
        "ros.wheels": has_own_odometry and recording.odometry is not None,
        "ros.odometry_topic": topics.ODOMETRY,
    }


def is_active(status: DiagnosticStatus) -> bool:
    return any(item.key == "state" and item.value == "active" for item in status.values)


class Player:
    """The publishers that stand in for a robot's drivers."""

    def __init__(self, node: Node, recording: Recording, qos: QoSProfile | int) -> None:
        self._layout = layout_of(recording.sensors, recording.moving)
        types = dict(self._layout.types)
        if recording.odometry is not None:
            types[topics.ODOMETRY] = ODOMETRY.inputs[0].type
        imu = IMU.inputs[0]
        self.publishers = {
            topic: node.create_publisher(message_class(name), topic, qos)
            for topic, name in types.items()
            if name != imu.type
        }
        """Of the sensors but the IMU, by topic."""
        # A second of samples goes out at once before the first frame.
        imu_qos = imu.queue_length if isinstance(qos, int) else qos
        self.imu_publishers = {
            topic: node.create_publisher(message_class(imu.type), topic, imu_qos)
            for topic in self._layout.settings["ros.imu"]
        }
        self._clock = node.create_publisher(Clock, topics.CLOCK, 1)
        self._tf = node.create_publisher(TFMessage, topics.TF, 100)
        self.tf_static = node.create_publisher(TFMessage, topics.TF_STATIC, topics.latched())
        self.tf_static.publish(serialise(self._layout.fixed_mounts(0)))
        self._by_topic = self.publishers | self.imu_publishers | {"tf": self._tf}
        self._now_ns = 0
        self._pacer = pacer_of(recording.sensors)

    def publish(self, event: Event) -> None:
        stamp_ns = event.stamp_ns
        is_news = stamp_ns > self._now_ns or has_looped(self._now_ns, stamp_ns)
        if is_news and _keeps_time(event, self._pacer):
            self._now_ns = stamp_ns
            self._clock.publish(Clock(clock=convert.time(stamp_ns)))
        for topic, message in kind_of(event).encode(event, self._layout):
            self._by_topic[topic].publish(serialise(message))


def replay(
    recording: Recording,
    rate: float,
    namespace: str = "",
    awaited: Collection[str] = (),
    namespace_tf: bool = False,
) -> Iterator[Event]:
    """Yields each frame once it is published. Begins when the `awaited` nodes are active."""
    make_room_for_images()
    remaps = [word for rule in topics.TF_IN_NAMESPACE * namespace_tf for word in ("-r", rule)]
    rclpy.init(args=["--ros-args", *remaps], signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = _node(namespace)
        player = Player(node, recording, 100)
        _wait_until_active(node, awaited)
        time.sleep(DISCOVERY_S)
        started = time.monotonic()
        first_ns = int(recording.stamps_ns[0])
        last_ns = None
        pacer = pacer_of(recording.sensors)
        for event in recording.events_with_odometry():
            if _keeps_time(event, pacer):
                if has_looped(last_ns, event.stamp_ns):
                    started = time.monotonic()
                    first_ns = event.stamp_ns
                last_ns = event.stamp_ns
                due = started + (event.stamp_ns - first_ns) / 1e9 / rate
                time.sleep(max(due - time.monotonic(), 0))
            player.publish(event)
            if stream_of(event) == pacer:
                yield event
        time.sleep(DISCOVERY_S)
    finally:
        rclpy.shutdown()


def _node(namespace: str) -> Node:
    try:
        return Node("catslam_replay", namespace=namespace)
    except InvalidNamespaceException:
        raise CatslamError(f"'{namespace}' is not a namespace; use letters, digits and _") from None


def _wait_until_active(node: Node, names: Collection[str]) -> None:
    missing = {f"{node.get_namespace().rstrip('/')}/{name}" for name in names}

    def take(report: DiagnosticArray) -> None:
        missing.difference_update(status.name for status in report.status if is_active(status))

    subscription = node.create_subscription(DiagnosticArray, topics.DIAGNOSTICS, take, 20)
    while missing:
        rclpy.spin_once(node, timeout_sec=0.1)
    node.destroy_subscription(subscription)
