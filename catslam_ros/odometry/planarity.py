"""Decides whether odometry leaves its plane. Every part that needs to know asks here.

Odometry is *level* if it reports no roll or pitch, and *planar* if it reports no change of height.
Wheels are both. Wheels that count a lift's floors are only level, and an EKF with an IMU may be
only planar. The noise model writes both into each step's covariance, where maps and g2o files keep
them.
"""

import math
from collections.abc import Iterable

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.edge import PLANAR_AXES, Edge, block
from catslam_ros.geometry.poses import from_planar, to_planar

MIN_FREEDOM = 1e-4
"""Keeps the covariance invertible for a robot that stays in its plane."""
BOUNCE_SHARE = 0.04
"""The freedom in height of a robot that reports tilt but does not climb."""
PLANAR_M, LEVEL_RAD = 0.001, 1e-4
LEVEL_SHARE = 0.02
"""A step is level if its variance in tilt is below this share of that in heading."""
# A flattened closure's freedom in height, roll and pitch: between two level paths, which may still
# report a lift; and between a level path and one that follows the real slopes.
SAME_FLOOR = np.diag([0, 0, 0.05, 0.001, 0.001, 0]) ** 2
TERRAIN = np.diag([0, 0, 0.5, 0.05, 0.05, 0]) ** 2


def freedoms(step: Pose, position_variance: float, heading_variance: float) -> tuple[float, float]:
    """A step's variances in height and in tilt, as shares of those in position and in heading.

    What the odometry does not report gets next to none. Otherwise a graph would find it cheaper to
    fold the path out of the plane than to correct its heading.
    """
    height = min(1.0, MIN_FREEDOM + 4 * step[2, 3] ** 2 / position_variance)
    tilt = min(1.0, MIN_FREEDOM + 8 * max(1 - step[2, 2], 0) / heading_variance)
    return max(height, BOUNCE_SHARE * tilt), tilt


def flattened(pose: Pose) -> Pose:
    """The pose with no height, roll or pitch."""
    return from_planar(*to_planar(pose))


def is_level(covariance: Array) -> Array:
    """Whether a step of odometry with this covariance is level. Takes stacks too."""
    tilt = covariance[..., 3, 3] + covariance[..., 4, 4]
    return np.asarray(tilt < 2 * LEVEL_SHARE * covariance[..., 5, 5])


def level_vote(covariance: Array) -> int:
    return 1 if is_level(covariance) else -1


def levelled(pose: Pose, covariance: Array, *votes: int) -> tuple[Pose, Array]:
    """A closure as the graph uses it, given the sum of the votes on the way to each of its ends.

    The camera sees slopes and suspension that level odometry does not. They must neither count
    against the closure nor tilt the map.
    """
    if max(votes) <= 0:
        return pose, covariance
    flat = (TERRAIN if min(votes) < 0 else SAME_FLOOR).copy()
    flat[PLANAR_AXES[:, None], PLANAR_AXES] = block(covariance, PLANAR_AXES)
    return flattened(pose), flat


class Heights:
    """The range of the heights that one odometry has reported."""

    def __init__(self) -> None:
        self._low_m = math.inf
        self._high_m = -math.inf

    def add(self, height_m: float) -> bool:
        """Returns whether the odometry is still planar."""
        self._low_m = min(self._low_m, height_m)
        self._high_m = max(self._high_m, height_m)
        return self._high_m - self._low_m < PLANAR_M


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
