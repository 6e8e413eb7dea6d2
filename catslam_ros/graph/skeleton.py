"""Lets the solver see a large saved map as fewer poses, each carrying a rigid piece of path."""

from collections.abc import Sequence

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry.poses import from_motion, invert, to_motion
from catslam_ros.graph.consistency.cycles import VAGUE_M, vagueness_m2
from catslam_ros.graph.edge import Edge, carried

# A piece gains one pose for every so many in the map, up to a limit.
POSES_PER_STRIDE = 2500
MAX_STRIDE = 20


class Skeleton:
    """Covers the first `count` poses, given their ties. Every later pose is a joint of its own."""

    def __init__(self, count: int, ties: Sequence[Edge]) -> None:
        steps, covariances = np.tile(np.eye(4), (count, 1, 1)), np.zeros((count, 6, 6))
        follows = np.zeros(count, bool)
        if chained := [tie for tie in ties if tie.second == tie.first + 1]:
            seconds = [tie.second for tie in chained]
            steps[seconds] = [tie.first_from_second for tie in chained]
            covariances[seconds] = [tie.covariance for tie in chained]
            follows[seconds] = vagueness_m2(covariances[seconds]) < VAGUE_M**2
        rides = follows.copy()
        rides[:: min(1 + count // POSES_PER_STRIDE, MAX_STRIDE)] = rides[-1:] = False
        self._joints = np.flatnonzero(~rides)
        self._joint_of = np.cumsum(~rides) - 1
        self._depths = np.arange(count) - self._joints[self._joint_of]
        self._offsets, self._covariances = np.tile(np.eye(4), (count, 1, 1)), covariances
        self._covariances[~rides] = 0
        for depth in range(1, self._depths.max(initial=0) + 1):
            at = np.flatnonzero(self._depths == depth)
            self._offsets[at] = self._offsets[at - 1] @ steps[at]
            self._covariances[at] += carried(self._covariances[at - 1], steps[at])
        self._seams = np.flatnonzero(follows & ~rides)
        self._spans = self._offsets[self._seams - 1] @ steps[self._seams]

    def joint(self, pose: int) -> int:
        """The solver's number for the joint that carries a pose."""
        if pose < len(self._joint_of):
            return int(self._joint_of[pose])
        return pose - len(self._joint_of) + len(self._joints)

    def between_joints(self, edge: Edge) -> Edge | None:
        """The same measurement for the solver. None if it lies within one piece."""
        first, second, pose, covariance = edge
        if self.joint(first) == self.joint(second):
            return None
        if self._rides(first):
            covariance = covariance + carried(self._covariances[first], pose)
            pose = self._offsets[first] @ pose
        if self._rides(second):
            back = invert(self._offsets[second])
            pose, covariance = pose @ back, carried(covariance + self._covariances[second], back)
        return Edge(self.joint(first), self.joint(second), pose, covariance)

    def joints(self, poses: Pose) -> Pose:
        return np.concatenate([poses[self._joints], poses[len(self._joint_of) :]])

    def poses(self, joints: Pose) -> Pose:
        return np.concatenate([joints[self._joint_of] @ self._offsets, joints[len(self._joints) :]])

    def bend(self, joints: Pose) -> None:
        """Spread over each piece the gap that the solver left between its end and the next."""
        if len(self._joints) == len(self._joint_of):
            return
        pieces = self._joint_of[self._seams - 1]
        spans = invert(joints[pieces]) @ joints[pieces + 1]
        gaps, lengths = np.zeros((len(self._joints), 6)), np.ones(len(self._joints))
        gaps[pieces, :3] = spans[:, :3, 3] - self._spans[:, :3, 3]
        gaps[pieces, 3:] = to_motion(spans @ invert(self._spans))[:, 3:]
        lengths[pieces] = self._depths[self._seams - 1] + 1
        bends = from_motion((gaps / lengths[:, None])[self._joint_of] * self._depths[:, None])
        self._offsets[:, :3, :3] = bends[:, :3, :3] @ self._offsets[:, :3, :3]
        self._offsets[:, :3, 3] += bends[:, :3, 3]

    def _rides(self, pose: int) -> bool:
        return pose < len(self._depths) and bool(self._depths[pose])
