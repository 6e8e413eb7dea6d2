"""Gives stamps to the messages of a driver that leaves them at zero."""

from typing import Any

from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.sensors import messages


class StampMender:
    """A recording may well begin at zero, so only a zero that is repeated is replaced."""

    def __init__(self, node: StageNode, what: str) -> None:
        """`what` is the messages' name for people, such as `images`."""
        self._node = node
        self._what = what
        self._unstamped: dict[str, bool] = {}
        """Whether each topic's last message was."""

    def mend(self, topic: str, message: Any) -> None:
        was_unstamped = self._unstamped.get(topic)
        self._unstamped[topic] = not messages.stamp_ns(message)
        if was_unstamped and self._unstamped[topic]:
            message.header.stamp = self._node.get_clock().now().to_msg()
            self._node.health.warn(
                f"stamps of {topic}",
                f"the {self._what} on {topic} are stamped zero, so their time of arrival is used; "
                "have the driver stamp them",
            )
