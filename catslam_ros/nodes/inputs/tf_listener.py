"""Listens to /tf_static, and to /tf for as long as a mount may be there."""

from functools import partial

from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.base.subscription import Input
from catslam_ros.sensors.frames import FrameTree

DEPTH = 500


class TfListener:
    """The subscriptions that fill a `FrameTree`.

    /tf is fast, and so costly in Python. It is dropped while /tf_static has all that is needed.
    """

    def __init__(self, node: StageNode, frames: FrameTree) -> None:
        self._node, self._frames = node, frames
        self._moving: Input | None = None
        on_static = partial(frames.add_message, static=True)
        node.listen(TFMessage, topics.TF_STATIC, on_static, topics.latched(100))
        node.on_each_report(self._follow_need)
        self._follow_need()

    def _follow_need(self) -> None:
        if (is_needed := self._frames.needs_tf()) and not self._moving:
            on_moving = partial(self._frames.add_message, static=False)
            self._moving = self._node.take_input(
                TFMessage, topics.TF, on_moving, DEPTH, optional=True, lazy=True
            )
        elif self._moving and not is_needed:
            self._node.drop_input(self._moving)
            self._moving = None
