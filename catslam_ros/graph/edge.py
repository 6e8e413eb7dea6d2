"""Pose graph edges, and the covariance operations on them."""

from collections.abc import Sequence
from typing import NamedTuple

import gtsam
import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.poses import from_planar, invert, skew, to_planar

ALL_AXES = np.arange(6)
PLANAR_AXES = np.array([0, 1, 5])
GTSAM_AXES = np.array([3, 4, 5, 0, 1, 2])
"""GTSAM puts rotation first. The permutation is its own inverse."""
GATE = {axes: float(chdtri(axes, 1e-3)) for axes in (3, 6)}
"""The chi-square that one true closure in a thousand exceeds, by the number of axes."""
# Slopes and suspension, which a camera sees and planar odometry does not, as a covariance.
TERRAIN = np.diag([0, 0, 10.0, 1.0, 1.0, 0]) ** 2
# The same between two paths that only closures relate. Tighter, or one path would tilt to fit.
LEVEL = np.diag([0, 0, 0.5, 0.05, 0.05, 0]) ** 2


class Edge(NamedTuple):
    """A pose graph edge: a relative pose with covariance. `first` and `second` count from 0."""

    first: int
    second: int
    first_from_second: Pose
    covariance: Array

    def error(self, second_from_first: Pose) -> Array:
        """The residual, as a twist, against another estimate of the same relative pose."""
        gap = gtsam.Pose3(second_from_first @ self.first_from_second)
        return np.asarray(gtsam.Pose3.Logmap(gap)[GTSAM_AXES])

    def on_terrain(self, *, bridge: bool) -> "Edge":
        """A closure adapted to planar odometry. A bridge joins paths that no odometry relates."""
        if not bridge:
            return self._replace(covariance=self.covariance + TERRAIN)
        level = from_planar(*to_planar(self.first_from_second))
        return Edge(self.first, self.second, level, self.covariance + LEVEL)

    def forwards(self) -> "Edge":
        """The same measurement, from the lower-numbered pose to the higher."""
        if self.first < self.second:
            return self
        back = invert(self.first_from_second)
        return Edge(self.second, self.first, back, carried(self.covariance, back))


def connected_parts(count: int, edges: Sequence[Edge]) -> Array:
    """For each pose, the number of the connected part that it is in."""
    ends = np.array([edge[:2] for edge in edges], int).reshape(-1, 2)
    links = coo_matrix((np.ones(len(ends)), tuple(ends.T)), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def block(matrix: Array, axes: Array) -> Array:
    """The given rows and columns of a matrix, or of each in a stack."""
    return matrix[..., axes[:, None], axes]


def carried(covariance: Array, step: Pose) -> Array:
    """The covariance of a pose, as it appears after an exact further step. Takes stacks too."""
    back = step[..., :3, :3].swapaxes(-1, -2)
    carry = np.zeros((*step.shape[:-2], 6, 6))
    carry[..., :3, :3] = carry[..., 3:, 3:] = back
    carry[..., :3, 3:] = -back @ skew(step[..., :3, 3])
    return np.asarray(carry @ covariance @ carry.swapaxes(-1, -2))


def squared_distance(error: Array, covariance: Array) -> float:
    """Mahalanobis distance, squared."""
    return float(error @ np.linalg.solve(covariance, error))


def is_positive_definite(matrix: Array) -> bool:
    """Whether a matrix is, or all in a stack are."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all() and np.isfinite(matrix).all())
    except np.linalg.LinAlgError:
        return False
