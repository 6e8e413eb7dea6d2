"""Poses in the plane as plain floats, which for one pose cost a tenth of what matrices do."""

import math
from typing import TypeAlias

from catslam_ros.arrays import Pose

Pose2: TypeAlias = tuple[float, float, float]
IDENTITY: Pose2 = (0.0, 0.0, 0.0)


def compose(a_from_b: Pose2, b_from_c: Pose2) -> Pose2:
    x, y, yaw = a_from_b
    ahead, left, turn = b_from_c
    cos, sin = math.cos(yaw), math.sin(yaw)
    return x + cos * ahead - sin * left, y + sin * ahead + cos * left, yaw + turn


def between(a_from_b: Pose2, a_from_c: Pose2) -> Pose2:
    """`b_from_c`, with its yaw within half a turn."""
    x, y, yaw = a_from_b
    east, north = a_from_c[0] - x, a_from_c[1] - y
    cos, sin = math.cos(yaw), math.sin(yaw)
    turn = math.remainder(a_from_c[2] - yaw, math.tau)
    return cos * east + sin * north, cos * north - sin * east, turn


def scaled(step: Pose2, factor: float) -> Pose2:
    return factor * step[0], factor * step[1], factor * step[2]


def are_near(first: Pose2, second: Pose2, within_m: float, within_rad: float) -> bool:
    ahead, left, turn = between(first, second)
    return math.hypot(ahead, left) <= within_m and abs(turn) <= within_rad


def of(pose: Pose) -> Pose2:
    """A 4x4 pose, less its height and tilt."""
    (cos, _, _, x), (sin, _, _, y) = pose[:2].tolist()
    return x, y, math.atan2(sin, cos)


def of_values(xyz_quat: tuple[float, ...]) -> Pose2:
    x, y, _, qx, qy, qz, qw = xyz_quat
    return x, y, math.atan2(2 * (qx * qy + qz * qw), qw * qw + qx * qx - qy * qy - qz * qz)
