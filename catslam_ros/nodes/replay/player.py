"""Publishes a recording on the topics that a robot would."""

from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile
from rosgraph_msgs.msg import Clock
from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.inputs.sensor_feed import message_class
from catslam_ros.records.events import Event
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sensors.encoding import serialise
from catslam_ros.sensors.kinds.odometry import ODOMETRY
from catslam_ros.sensors.kinds.table import kind_of, layout_of
from catslam_ros.sources.recording import Recording


def topic_settings(recording: Recording) -> dict[str, Any]:
    """The settings with which nodes hear this recording."""
    return layout_of(recording.sensors).settings | {
        "ros.wheels": recording.sensors.stereo is not None and recording.odometry is not None,
        "ros.odometry_topic": topics.ODOMETRY,
    }


class Player:
    """The publishers that stand in for a robot's drivers."""

    def __init__(self, node: Node, recording: Recording, qos: QoSProfile | int) -> None:
        self._layout = layout_of(recording.sensors, recording.moving)
        types = dict(self._layout.types)
        if recording.odometry is not None:
            types[topics.ODOMETRY] = ODOMETRY.inputs[0].type
        self.publishers = {
            topic: node.create_publisher(message_class(name), topic, qos)
            for topic, name in types.items()
        }
        """Of the sensors, by topic."""
        self._clock = node.create_publisher(Clock, topics.CLOCK, 1)
        self._tf = node.create_publisher(TFMessage, topics.TF, 100)
        self._tf_static = node.create_publisher(TFMessage, topics.TF_STATIC, topics.latched())
        self._tf_static.publish(serialise(self._layout.fixed_mounts(0)))
        self._now_ns = 0

    def publish(self, event: Event) -> None:
        kind, stamp_ns = kind_of(event), event.stamp_ns
        # The odometry runs ahead of the other sensors, so it does not set the clock.
        if kind is not ODOMETRY and (stamp_ns > self._now_ns or has_looped(self._now_ns, stamp_ns)):
            self._now_ns = stamp_ns
            self._clock.publish(Clock(clock=convert.time(stamp_ns)))
        for topic, message in kind.encode(event, self._layout):
            (self._tf if topic == "tf" else self.publishers[topic]).publish(serialise(message))
