"""Pose graph edges, and the covariance operations on them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.poses import invert, skew, to_motion

PLANAR_AXES = np.array([0, 1, 5])
GATE = float(chdtri(6, 1e-3))
"""The chi-square that one true measurement of a pose in a thousand exceeds."""


class Edge(NamedTuple):
    """A pose graph edge: a relative pose with covariance. `first` and `second` count from 0."""

    first: int
    second: int
    first_from_second: Pose
    covariance: Array

    def forwards(self) -> "Edge":
        """The same measurement, from the lower-numbered pose to the higher."""
        if self.first < self.second:
            return self
        back = invert(self.first_from_second)
        return Edge(self.second, self.first, back, carried(self.covariance, back))


def residual(measured: Pose, predicted: Pose) -> Array:
    """The twist from a predicted relative pose to a measured one: the logarithm of SE(3)."""
    motion = to_motion(invert(predicted) @ measured)
    turn = skew(motion[3:])
    angle = max(float(np.linalg.norm(motion[3:])), 1e-3)
    second_order = (1 - angle / 2 / np.tan(angle / 2)) / angle**2
    motion[:3] = (np.eye(3) - turn / 2 + second_order * turn @ turn) @ motion[:3]
    return motion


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


def position_sigma_m(covariance: Array) -> float:
    """The standard deviation of a pose's position in the plane, along its least certain axis."""
    return float(np.sqrt(max(np.linalg.eigvalsh(covariance[:2, :2])[-1], 0.0)))
