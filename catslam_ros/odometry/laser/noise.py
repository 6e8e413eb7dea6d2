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
_AXES = 0, 1, 5


@njit(inline="always")
def _matrix(pose: Pose2) -> Pose:
    matrix = np.eye(4)
    matrix[0, 0] = matrix[1, 1] = math.cos(pose[2])
    matrix[1, 0] = math.sin(pose[2])
    matrix[0, 1] = -matrix[1, 0]
    matrix[0, 3], matrix[1, 3] = pose[0], pose[1]
    return matrix


@njit("(UniTuple(f8, 3), UniTuple(f8, 3), f8[:, ::1], f8, f8)", cache=True)
def in_space(
    pose: Pose2, step: Pose2, matched: Array, position: float, heading: float
) -> tuple[Pose, Pose, Array, Array]:
    """A `Motion`'s matrices, from a match's information and the variances of its guess."""
    share = math.hypot(step[0], step[1]) / RENEWAL_M + abs(step[2]) / RENEWAL_RAD
    own = matched / min(max(share, MIN_SHARE), 1.0)
    planar = np.linalg.inv(own + np.diag(1 / np.array([position, position, heading])))
    information, covariance = np.zeros((6, 6)), np.zeros((6, 6))
    for i in range(3):
        for j in range(3):
            information[_AXES[i], _AXES[j]] = own[i, j]
            covariance[_AXES[i], _AXES[j]] = (planar[i, j] + planar[j, i]) / 2
    covariance[2, 2] = MIN_FREEDOM * position
    covariance[3, 3] = covariance[4, 4] = MIN_FREEDOM * planar[2, 2]
    return _matrix(pose), _matrix(step), information, covariance
