"""How sure a step of laser odometry is."""

import math

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.planar.se2 import Pose2
from catslam_ros.odometry.planarity import MIN_FREEDOM
from catslam_ros.runtime.kernels import njit

RENEWAL_M, RENEWAL_RAD = 1.0, 1.0
"""The local map holds the pose, so the error of one match adds up only once in so much motion."""
MIN_SHARE = 1e-3
JITTER_M = 0.08
"""Stamps and wheels differ by this much from step to step, and it does not add up."""
_AXES = 0, 1, 5


@njit(inline="always")
def _matrix(pose: Pose2) -> Pose:
    matrix = np.eye(4)
    matrix[0, 0] = matrix[1, 1] = math.cos(pose[2])
    matrix[1, 0] = math.sin(pose[2])
    matrix[0, 1] = -matrix[1, 0]
    matrix[0, 3], matrix[1, 3] = pose[0], pose[1]
    return matrix


@njit(inline="always")
def _inverse(matrix: Array) -> Array:
    """Of a symmetric 3x3 matrix, by its cofactors."""
    cofactors = np.empty((3, 3))
    for i in range(3):
        for j in range(3):
            a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            cofactors[i, j] = matrix[a, c] * matrix[b, d] - matrix[a, d] * matrix[b, c]
    return np.asarray(cofactors / (cofactors[0] * matrix[0]).sum())


@njit("(UniTuple(f8, 3), UniTuple(f8, 3), UniTuple(f8, 3), f8[:, ::1], f8, f8)", cache=True)
def in_space(
    pose: Pose2, step: Pose2, rival: Pose2, matched: Array, position: float, heading: float
) -> tuple[Pose, Pose, Array, Array]:
    """A `Motion`'s matrices, from a match's information and the variances of its guess.

    A `rival` step may be the true one, so the covariance reaches to it.
    """
    share = math.hypot(step[0], step[1]) / RENEWAL_M + abs(step[2]) / RENEWAL_RAD
    own = matched / min(max(share, MIN_SHARE), 1.0)
    planar = _inverse(own + np.diag(1 / np.array([position, position, heading])))
    gap = np.array([rival[0] - step[0], rival[1] - step[1], 0.0])
    if gap[0] ** 2 + gap[1] ** 2 > JITTER_M**2:
        planar += np.outer(gap, gap)
    information, covariance = np.zeros((6, 6)), np.zeros((6, 6))
    for i in range(3):
        for j in range(3):
            information[_AXES[i], _AXES[j]] = own[i, j]
            covariance[_AXES[i], _AXES[j]] = (planar[i, j] + planar[j, i]) / 2
    covariance[2, 2] = MIN_FREEDOM * position
    covariance[3, 3] = covariance[4, 4] = MIN_FREEDOM * planar[2, 2]
    return _matrix(pose), _matrix(step), information, covariance
