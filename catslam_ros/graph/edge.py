"""One measured relation between two poses."""

from typing import NamedTuple

import gtsam
import numpy as np

from catslam_ros.arrays import Array, Pose

ALL_AXES = np.arange(6)
PLANAR_AXES = np.array([0, 1, 5])
GTSAM_AXES = np.array([3, 4, 5, 0, 1, 2])
"""GTSAM puts rotation first. The permutation is its own inverse."""


class Edge(NamedTuple):
    """`first` and `second` number the poses from 0."""

    first: int
    second: int
    first_from_second: Pose
    covariance: Array

    def error(self, second_from_first: Pose) -> Array:
        """The screw motion by which the measurement misses another opinion of the same poses."""
        gap = gtsam.Pose3(second_from_first @ self.first_from_second)
        return np.asarray(gtsam.Pose3.Logmap(gap)[GTSAM_AXES])


def block(matrix: Array, axes: Array) -> Array:
    """The given rows and columns of a matrix, or of each in a stack."""
    return matrix[..., axes[:, None], axes]


def squared_distance(error: Array, covariance: Array) -> float:
    """Mahalanobis distance, squared."""
    return float(error @ np.linalg.solve(covariance, error))


def is_positive_definite(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0)
