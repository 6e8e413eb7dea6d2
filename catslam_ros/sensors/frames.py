"""The transforms between a robot's frames, from /tf_static and /tf."""

from array import array
from bisect import bisect_right
from typing import Any, TypeAlias

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.sensors import messages, topic_names
from catslam_ros.sensors.clock import has_looped

Mount: TypeAlias = tuple[float, ...]
"""A pose as x, y, z, qx, qy, qz, qw."""
IDENTITY: Mount = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
JOINT_MEMORY_NS = 10 * 10**9
"""As in tf2's buffer."""
_Parents: TypeAlias = dict[str, tuple[str, Mount]]


class Joint:
    """A transform as a function of time. It is packed, since a long bag has millions of samples."""

    def __init__(self, parent: str, first: Mount, keeps_all: bool) -> None:
        self.parent = parent
        self.first = first
        self._keeps_all = keeps_all
        self.has_moved = False
        self._segments = [(array("q"), array("d"))]
        """The stamps and the values between each two resets of the clock."""

    @property
    def last_ns(self) -> int:
        return self.end_ns(-1)

    def end_ns(self, segment: int) -> int:
        return self._segments[min(segment, len(self._segments) - 1)][0][-1]

    def add(self, stamp_ns: int, values: Mount) -> None:
        self.has_moved |= values != self.first
        if self._segments[-1][0] and has_looped(self.last_ns, stamp_ns):
            self._segments = [*self._segments * self._keeps_all, (array("q"), array("d"))]
        stamps_ns, rows = self._segments[-1]
        if stamps_ns and stamp_ns <= stamps_ns[-1]:
            return
        if tuple(rows[-14:]) == 2 * values:  # Keep only the first and last sample of a rest.
            stamps_ns[-1] = stamp_ns
            return
        stamps_ns.append(stamp_ns)
        rows.extend(values)
        if not self._keeps_all and stamps_ns[0] < stamp_ns - 2 * JOINT_MEMORY_NS:
            old = bisect_right(stamps_ns, stamp_ns - JOINT_MEMORY_NS) - 1
            del stamps_ns[:old], rows[: 7 * old]

    def at(self, stamp_ns: int, segment: int = -1) -> Mount:
        """Interpolated, or beyond either end the value at that end."""
        stamps_ns, rows = self._segments[min(segment, len(self._segments) - 1)]
        row = max(bisect_right(stamps_ns, stamp_ns) - 1, 0)
        before, after = rows[7 * row : 7 * row + 7], rows[7 * row + 7 : 7 * row + 14]
        if stamp_ns <= stamps_ns[row] or not after or before == after:
            return tuple(before)
        track = OdometryTrack()
        track.add(stamps_ns[row], before)
        track.add(stamps_ns[row + 1], after)
        pose = track.at(stamp_ns)
        assert pose is not None
        return tuple(poses.to_xyz_quat(pose).tolist())


class FrameTree:
    """The TF tree: fixed transforms, and the history of those on /tf.

    Some robots, and all of ROS 1, publish fixed mounts on /tf too. A transform from there counts as
    fixed for as long as it has never changed, and as a joint from then on. One from an odom frame
    is neither, so no mount is ever found by way of the odometry.
    """

    def __init__(self, keeps_all: bool = False) -> None:
        """`keeps_all` is for a bag. Otherwise only the last seconds of /tf are kept."""
        self._static: _Parents = {}
        self._joints: dict[str, Joint] = {}
        self._keeps_all = keeps_all
        self._asked: set[tuple[str, str]] = set()

    def add(
        self,
        parent: str,
        child: str,
        parent_from_child: Mount,
        static: bool = True,
        stamp_ns: int = 0,
    ) -> None:
        """A transform that is not a pose is ignored."""
        parent, child = parent.lstrip("/"), child.lstrip("/")
        if not poses.is_pose(parent_from_child):
            return
        if static:
            self._static[child] = parent, parent_from_child
            return
        joint = self._joints.get(child)
        if joint is None or joint.parent != parent:
            joint = self._joints[child] = Joint(parent, parent_from_child, self._keeps_all)
        joint.add(stamp_ns, parent_from_child)

    def add_message(self, message: Any, static: bool) -> None:
        """Take a tf2_msgs/TFMessage."""
        for item in message.transforms:
            ends = item.header.frame_id, item.child_frame_id
            self.add(*ends, messages.pose_of(item), static, messages.stamp_ns(item))

    def mount(self, base: str, sensor: str, jointed: bool = False) -> Mount | None:
        """`base_from_sensor`, or None if no fixed transforms connect the two.

        With `jointed` the way may lead through joints, each as it was first heard.
        """
        ends = base.lstrip("/"), sensor.lstrip("/")
        self._asked.add(ends)
        if mount := _look_up(self._static, *ends):
            return mount
        links = {
            child: (joint.parent, joint.first)
            for child, joint in self._joints.items()
            if (jointed or not joint.has_moved) and not topic_names.is_odom_frame(joint.parent)
        }
        return _look_up(links | self._static, *ends)

    def joints_between(self, first: str, second: str) -> dict[str, Joint]:
        """The transforms from /tf on the way between two frames, by child."""
        if not self._joints:
            return {}
        ours, theirs = self.lineage(first), self.lineage(second)
        if ours[-1] != theirs[-1]:
            return {}
        children = set(ours) ^ set(theirs)
        return {child: self._joints[child] for child in children - self._static.keys()}

    def transform_at(
        self, first: str, second: str, stamp_ns: int, segment: int = -1
    ) -> Mount | None:
        """`first_from_second` at a stamp. `segment` counts the resets of a bag's clock."""
        joints = self.joints_between(first, second).items()
        links = {child: (joint.parent, joint.at(stamp_ns, segment)) for child, joint in joints}
        return _look_up(links | self._static, first.lstrip("/"), second.lstrip("/"))

    def lineage(self, frame: str) -> list[str]:
        """A frame, its parent, and so on up to the root."""
        found = [frame.lstrip("/")]
        while True:
            link, joint = self._static.get(found[-1]), self._joints.get(found[-1])
            parent = link[0] if link else joint.parent if joint else None
            if parent is None or parent in found:
                return found
            found.append(parent)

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
