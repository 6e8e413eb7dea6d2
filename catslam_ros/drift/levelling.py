"""Adapts closures to odometry that reports no roll or pitch, as wheels do."""

from collections.abc import Iterable

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.edge import PLANAR_AXES, Edge, block
from catslam_ros.geometry.poses import from_planar, to_planar

PLANAR_SHARE = 0.02
"""A step is level if its variance in tilt is below this share of that in heading."""
# A flattened closure's freedom in height, roll and pitch: between two level paths, which may still
# report a lift; and between a level path and one that follows the real slopes.
SAME_FLOOR = np.diag([0, 0, 0.05, 0.001, 0.001, 0]) ** 2
TERRAIN = np.diag([0, 0, 0.5, 0.05, 0.05, 0]) ** 2


def level_vote(covariance: Array) -> int:
    """1 if a step of odometry with this covariance is level, and else -1."""
    return 1 if covariance[3, 3] + covariance[4, 4] < 2 * PLANAR_SHARE * covariance[5, 5] else -1


def levelled(pose: Pose, covariance: Array, *votes: int) -> tuple[Pose, Array]:
    """A closure as the graph uses it, given the sum of the votes on the way to each of its ends.

    The camera sees slopes and suspension that level odometry does not. They must neither count
    against the closure nor tilt the map.
    """
    if max(votes) <= 0:
        return pose, covariance
    flat = (TERRAIN if min(votes) < 0 else SAME_FLOOR).copy()
    flat[PLANAR_AXES[:, None], PLANAR_AXES] = block(covariance, PLANAR_AXES)
    return from_planar(*to_planar(pose)), flat


class Levelling:
    """A record of which poses were reached by level odometry."""

    def __init__(self) -> None:
        self._votes: list[int] = []

    def add_odometry(self, edges: Iterable[Edge]) -> None:
        for edge in edges:
            self._votes += [0] * (edge.second + 1 - len(self._votes))
            self._votes[edge.second] = self.votes(edge.first) + level_vote(edge.covariance)

    def votes(self, pose: int) -> int:
        return self._votes[pose] if pose < len(self._votes) else 0

    def closure(self, edge: Edge) -> Edge:
        first, second, pose, covariance = edge
        return Edge(first, second, *levelled(pose, covariance, *map(self.votes, (first, second))))
