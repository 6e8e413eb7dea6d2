"""`catslam replay`: a recording on topics, at its own pace."""

import time
from collections.abc import Collection, Iterator

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.exceptions import InvalidNamespaceException
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.dds import make_room_for_images
from catslam_ros.nodes.replay.player import Player
from catslam_ros.records.events import Frame, OdometrySample
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sources.recording import Recording

DISCOVERY_S = 2.0
"""Time for subscribers to find the topics before the first message, and to take the last."""


def replay(
    recording: Recording,
    rate: float,
    namespace: str = "",
    awaited: Collection[str] = (),
    namespace_tf: bool = False,
) -> Iterator[Frame]:
    """Yields each frame once it is published. Begins when the `awaited` nodes are active."""
    make_room_for_images()
    remaps = [word for rule in topics.TF_IN_NAMESPACE * namespace_tf for word in ("-r", rule)]
    rclpy.init(args=["--ros-args", *remaps], signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = _node(namespace)
        player = Player(node, recording, 100)
        _wait_until_active(node, awaited)
        time.sleep(DISCOVERY_S)
        started, first_ns, last_ns = time.monotonic(), int(recording.stamps_ns[0]), None
        for event in recording.events_with_odometry():
            if not isinstance(event, OdometrySample):
                if has_looped(last_ns, event.stamp_ns):
                    started, first_ns = time.monotonic(), event.stamp_ns
                last_ns = event.stamp_ns
                due = started + (event.stamp_ns - first_ns) / 1e9 / rate
                time.sleep(max(due - time.monotonic(), 0))
            player.publish(event)
            if isinstance(event, Frame):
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
        for status in report.status:
            if any(item.key == "state" and item.value == "active" for item in status.values):
                missing.discard(status.name)

    subscription = node.create_subscription(DiagnosticArray, topics.DIAGNOSTICS, take, 20)
    while missing:
        rclpy.spin_once(node, timeout_sec=0.1)
    node.destroy_subscription(subscription)
