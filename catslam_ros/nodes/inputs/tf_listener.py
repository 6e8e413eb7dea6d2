"""Listens to /tf_static, and to /tf for as long as a mount may be there."""

from collections.abc import Callable
from functools import partial

from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.base.subscription import Input
from catslam_ros.sensors.frames import FrameTree

QUEUE_LENGTH = 500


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
