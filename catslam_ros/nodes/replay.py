"""`catslam replay`: a recording on topics, at its own pace."""

import time
from collections.abc import Iterator

import rclpy
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from catslam_ros.nodes.player import Player
from catslam_ros.records import Frame, OdometrySample
from catslam_ros.sources.recording import Recording

DISCOVERY_S = 2.0
"""Time for subscribers to find the topics before the first message, and to take the last."""


def replay(recording: Recording, rate: float) -> Iterator[Frame]:
    """Yields each frame once it is published."""
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    try:
        player = Player(Node("catslam_replay"), recording, 100)
        time.sleep(DISCOVERY_S)
        started, first_ns = time.monotonic(), int(recording.stamps_ns[0])
        for event in recording.events_with_odometry():
            if not isinstance(event, OdometrySample):
                due = started + (event.stamp_ns - first_ns) / 1e9 / rate
                time.sleep(max(due - time.monotonic(), 0))
            player.publish(event)
            if isinstance(event, Frame):
                yield event
        time.sleep(DISCOVERY_S)
    finally:
        rclpy.shutdown()
