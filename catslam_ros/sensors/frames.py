"""The fixed transforms between a robot's frames, from /tf_static and /tf."""

from typing import Any, TypeAlias

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.sensors import messages, topic_names

Mount: TypeAlias = tuple[float, ...]
"""A pose as x, y, z, qx, qy, qz, qw."""
IDENTITY: Mount = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
_Parents: TypeAlias = dict[str, tuple[str, Mount]]


class FrameTree:
    """The part of the TF tree that does not move.

    Some robots, and all of ROS 1, publish their mounts on /tf. A transform from there counts for as
    long as it has never changed.
    """

    def __init__(self) -> None:
        self._static: _Parents = {}
        self._unmoved: _Parents = {}
        self._moved: set[str] = set()
        self._asked: set[tuple[str, str]] = set()

    def add(self, parent: str, child: str, parent_from_child: Mount, static: bool = True) -> None:
        """A transform that is not a pose is ignored."""
        child, link = child.lstrip("/"), (parent.lstrip("/"), parent_from_child)
        if child in self._moved and not static:
            return
        if not poses.is_pose(parent_from_child):
            return
        if static:
            self._static[child] = link
        elif topic_names.is_odom_frame(parent) or self._unmoved.setdefault(child, link) != link:
            self._unmoved.pop(child, None)
            self._moved.add(child)

    def add_message(self, message: Any, static: bool) -> None:
        """Take a tf2_msgs/TFMessage."""
        for item in message.transforms:
            self.add(item.header.frame_id, item.child_frame_id, messages.pose_of(item), static)

    def mount(self, base: str, sensor: str) -> Mount | None:
        """`base_from_sensor`, or None if no fixed transforms connect the two."""
        ends = base.lstrip("/"), sensor.lstrip("/")
        self._asked.add(ends)
        return _look_up(self._static, *ends) or _look_up(self._unmoved | self._static, *ends)

    def needs_tf(self) -> bool:
        """False once /tf_static alone answers every lookup that has been made."""
        return not self._asked or not all(_look_up(self._static, *ends) for ends in self._asked)


def _look_up(parents: _Parents, base: str, sensor: str) -> Mount | None:
    if sensor == base:
        return IDENTITY
    if sensor in parents and parents[sensor][0] == base:
        return parents[sensor][1]  # Unrounded, so a replay matches its recording.
    above_base = _ancestors(parents, base)
    for frame, frame_from_sensor in _ancestors(parents, sensor).items():
        if frame in above_base:
            pose = poses.invert(above_base[frame]) @ frame_from_sensor
            return tuple(poses.to_xyz_quat(pose).tolist())
    return None


def _ancestors(parents: _Parents, frame: str) -> dict[str, Pose]:
    found = {frame: np.eye(4)}
    while frame in parents and parents[frame][0] not in found:
        parent, values = parents[frame]
        found[parent] = poses.from_xyz_quat(values) @ found[frame]
        frame = parent
    return found
