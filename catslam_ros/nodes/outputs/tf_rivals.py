"""Notices another node that puts the robot in the map frame on TF, as AMCL or a ZED does."""

from collections import deque
from collections.abc import Iterator

from geometry_msgs.msg import TransformStamped
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.reader import Reader
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.sensors import messages

SAMPLE = QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT)
"""/tf is costly to follow in Python, so each check reads only its latest messages."""


class TfRivals:
    """A watch for transforms that contradict map -> odom.

    rclpy does not tell who sent a message. So ours are known by their content, and a rival is
    named as one of the topic's other publishers.
    """

    def __init__(self, node: StageNode, map_frame: str) -> None:
        self._node = node
        self._map_frame = map_frame
        self._ours: deque[tuple[int, tuple[float, ...]]] = deque(maxlen=5 * SAMPLE.depth)
        self._moving = node.poll(TFMessage, topics.TF, SAMPLE, raw=True)
        self._static = node.poll(TFMessage, topics.TF_STATIC, topics.latched(100), raw=True)
        self._static_links: dict[tuple[str, str], set[str]] = {}
        """Each link, and the nodes that may have sent it."""

    def add_ours(self, transform: TransformStamped) -> None:
        """Call it before sending, from any thread."""
        self._ours.append(_content(transform))

    def check(self, odom_frame: str, base_frame: str) -> None:
        """A frame has one parent, so any other link to odom is a rival, as is map -> base."""

        def is_rival(parent: str, child: str) -> bool:
            return child == odom_frame or (parent, child) == (self._map_frame, base_frame)

        moving = list(_transforms(self._moving, odom_frame, self._map_frame))
        ours = set(tuple(self._ours))  # noqa: C414 (The copy is atomic.)
        for link in {_link(item) for item in moving if _content(item) not in ours}:
            if is_rival(*link):
                self._warn(link, self._moving, self._others(self._moving))
        fresh = [_link(item) for item in _transforms(self._static, "")]
        if fresh or any(is_rival(*link) for link in self._static_links):
            present = self._others(self._static)
            self._static_links |= dict.fromkeys(fresh, present)
            for link, senders in self._static_links.items():
                if is_rival(*link) and senders <= present:  # Or its sender may have ended.
                    self._warn(link, self._static, senders or present)

    def _others(self, reader: Reader) -> set[str]:
        names = [
            f"{end.node_namespace.rstrip('/')}/{end.node_name}"
            for end in self._node.get_publishers_info_by_topic(reader.name)
        ]
        if (own := self._node.get_fully_qualified_name()) in names:
            names.remove(own)  # Only once, since the rival may be a second launch of ours.
        return set(names)

    def _warn(self, link: tuple[str, str], reader: Reader, senders: set[str]) -> None:
        who = " or ".join(sorted(senders)) or "another node"
        self._node.health.warn(
            f"rival {link}",
            f"a second publisher sends {link[0]} -> {link[1]} on {reader.name}, so the robot's "
            f"pose in TF is not ours alone; switch that off in {who}",
        )


def _transforms(reader: Reader, *frames: str) -> Iterator[TransformStamped]:
    """Those of the messages that mention any of these frames."""
    names = [frame.encode() for frame in frames]
    for _, data in reader.take():
        if any(name in data for name in names):
            yield from deserialize_message(data, TFMessage).transforms


def _link(transform: TransformStamped) -> tuple[str, str]:
    return transform.header.frame_id.lstrip("/"), transform.child_frame_id.lstrip("/")


def _content(transform: TransformStamped) -> tuple[int, tuple[float, ...]]:
    return messages.stamp_ns(transform), tuple(messages.pose_of(transform))
