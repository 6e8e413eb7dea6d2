"""Listens to TF, and holds a sensor's messages until its joints are known at their stamp."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.base.subscription import Input
from catslam_ros.sensors import messages
from catslam_ros.sensors.frames import FrameTree, Joint

QUEUE_LENGTH = 500
PATIENCE_TICKS, LOSSLESS_PATIENCE_TICKS = 5, 30


class TfListener:
    """The subscriptions that fill a `FrameTree`.

    /tf is fast, and so costly in Python. It is dropped while /tf_static has all that is needed.
    """

    def __init__(
        self,
        node: StageNode,
        frames: FrameTree,
        on_update: Callable[[], None] = lambda: None,
        always: bool = False,
    ) -> None:
        """`on_update` is called after each message on /tf. With `always`, /tf is never dropped."""
        self._node = node
        self._frames = frames
        self._on_update = on_update
        self._always = always
        self._moving: Input | None = None
        on_static = partial(frames.add_message, static=True)
        node.listen(TFMessage, topics.TF_STATIC, on_static, topics.latched(100))
        node.on_each_report(self._follow_need)
        node.on_each_report(self._check_namespace)
        self._follow_need()

    def _on_moving(self, message: TFMessage) -> None:
        self._frames.add_message(message, static=False)
        self._on_update()

    def _check_namespace(self) -> None:
        node = self._node
        for topic in topics.TF_STATIC, topics.TF:
            used, own = node.resolve_topic_name(topic), node.resolve_topic_name(topic[1:])
            if used != own and node.count_publishers(own) and self._frames.needs_tf():
                node.health.warn(
                    "namespace_tf",
                    f"this robot's TF seems to be on {own}, and {used} is read; "
                    "launch with namespace_tf:=true",
                )
                return

    def _follow_need(self) -> None:
        if (is_needed := self._always or self._frames.needs_tf()) and not self._moving:
            self._moving = self._node.take_input(
                TFMessage, topics.TF, self._on_moving, QUEUE_LENGTH, optional=True, lazy=True
            )
        elif self._moving and not is_needed:
            self._node.drop_input(self._moving)
            self._moving = None


class _Held(NamedTuple):
    """Messages that wait for some joints to reach a stamp."""

    joints: dict[str, Joint]
    stamp_ns: int
    deadline_ticks: int
    deliver: Callable[[], None]


class JointWait:
    """A queue in front of the sensors' callbacks. With fixed mounts, nothing waits in it."""

    def __init__(self, node: StageNode, frames: FrameTree) -> None:
        self._node = node
        self._frames = frames
        self._held: deque[_Held] = deque()
        self._ticks = 0

    def add(self, base: str, group: Sequence[Any], deliver: Callable[[], None]) -> None:
        lossless = self._node.config.ros.lossless
        # A fixed mount may be repeated on /tf only once a second, so live it is not waited for.
        joints = {
            child: joint
            for message in group
            for child, joint in self._frames.joints_between(base, message.header.frame_id).items()
            if joint.has_moved or lossless
        }
        if not joints and not self._held:
            deliver()
            return
        deadline = self._ticks + (LOSSLESS_PATIENCE_TICKS if lossless else PATIENCE_TICKS)
        guarded = self._node.guarded(deliver)
        self._held.append(_Held(joints, messages.stamp_ns(group[0]), deadline, guarded))
        self.release()
        self._node.hurry()

    def tick(self) -> None:
        self._ticks += 1
        self.release()

    def release(self) -> None:
        while self._held:
            joints, stamp_ns, deadline_ticks, deliver = self._held[0]
            is_late = any(joint.last_ns < stamp_ns for joint in joints.values())
            if is_late and self._ticks <= deadline_ticks:
                return
            self._held.popleft()
            deliver()
