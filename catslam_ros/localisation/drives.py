"""Cuts the map's keyframes into unbroken drives, so that no path shows a jump as if driven."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, OdometryEdge
from catslam_ros.records.stages import KeyframeResult

MAX_UNKEPT = 5000
MAX_SKIPPED = 4
"""A straight line is still the way driven across so many missing keyframes."""
JUMP_M = 2.0
"""A step that is this much longer in the map than by odometry is a correction of the pose."""


class Drive(NamedTuple):
    """Keyframes that the robot drove through one after the other."""

    stamps_ns: Array
    map_from_base: Pose
    odom_from_base: Pose


class _Row(NamedTuple):
    """What a path needs of a keyframe."""

    keyframe: int
    session: int
    stamp_ns: int
    odom_from_base: Pose

    @classmethod
    def of(cls, keyframe: KeyframeSummary | Keyframe) -> "_Row":
        return cls(keyframe.index, keyframe.session, keyframe.stamp_ns, keyframe.odom_from_base)


class Drives:
    """The kept keyframes, and the latest others, which bridge the gaps across known ground."""

    def __init__(self, summaries: Iterable[KeyframeSummary] = ()) -> None:
        self._kept = {summary.index: _Row.of(summary) for summary in summaries}
        self._unkept: deque[tuple[_Row, OdometryEdge]] = deque(maxlen=MAX_UNKEPT)

    def add(self, keyframe: Keyframe, result: KeyframeResult) -> None:
        if result.kept:
            self._kept[keyframe.index] = _Row.of(keyframe)
        elif result.anchored and result.odometry_edge:
            self._unkept.append((_Row.of(keyframe), result.odometry_edge))

    def through(self, indices: Array, map_from_base: Pose) -> list[Drive]:
        """The drives through these kept keyframes at these poses, oldest first."""
        if not len(indices):
            return []
        pose_of = dict(zip(indices.tolist(), map_from_base, strict=True))
        placed = [(self._kept[index], pose) for index, pose in pose_of.items()]
        placed += [
            (row, pose_of[edge.parent] @ edge.parent_from_base)
            for row, edge in self._unkept
            if row.keyframe < indices[-1] and edge.parent in pose_of
        ]
        rows, poses = zip(*sorted(placed, key=lambda pair: pair[0].keyframe), strict=True)
        numbers, sessions, stamps_ns, odometry = map(np.array, zip(*rows, strict=True))
        relaxed = np.array(poses)
        is_break = np.diff(sessions) != 0
        is_break |= np.diff(numbers) > MAX_SKIPPED + 1
        is_break |= _steps_m(relaxed) > _steps_m(odometry) + JUMP_M
        starts = np.flatnonzero(is_break) + 1
        columns = (np.split(column, starts) for column in (stamps_ns, relaxed, odometry))
        return [Drive(*parts) for parts in zip(*columns, strict=True)]


def _steps_m(poses: Pose) -> Array:
    return np.asarray(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1))
