"""Holds a sensor's messages until /tf has said where its joints were at their stamp."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.sensors import messages
from catslam_ros.sensors.frames import FrameTree
from catslam_ros.sensors.joints import Joint

PATIENCE_TICKS, LOSSLESS_PATIENCE_TICKS = 5, 30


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
