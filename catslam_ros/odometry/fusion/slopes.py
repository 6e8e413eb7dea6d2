"""Gives level wheels the tilt that an IMU measures, once the ground has proved not to be flat."""

import math

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses

SLOPE_RAD, STRETCH_M = math.radians(2), 1.0
"""The ground is not flat once the mean tilt over such a stretch is so far from the first's."""
GYRO_MEMORY_S = 10.0


class Slopes:
    """On a flat floor an accelerometer's bias would only make the robot seem to climb."""

    def __init__(self) -> None:
        self.is_sloped = False
        self._first: Array | None = None
        self._recent = np.zeros(3)
        self._travel_m = 0.0
        self._tilted = np.zeros(2)

    def add(self, force_at_rest: Array, rotation: Array, travel_m: float, elapsed_s: float) -> None:
        """The force keeps its direction on a flat floor, whatever the IMU's bias and mount.

        The gyro's `rotation` must show the slope too, since a mount that is turned about the
        vertical makes braking look like one.
        """
        self._tilted = math.exp(-elapsed_s / GYRO_MEMORY_S) * self._tilted + rotation[:2]
        up = force_at_rest / np.linalg.norm(force_at_rest)
        if self._first is None or self._travel_m < STRETCH_M / 2:
            self._first = self._recent = up
        self._travel_m += travel_m
        self._recent = self._recent + (1 - math.exp(-travel_m / STRETCH_M)) * (up - self._recent)
        has_tilted = np.linalg.norm(self._tilted) > SLOPE_RAD / 2
        self.is_sloped |= bool(
            has_tilted and np.linalg.norm(self._recent - self._first) > SLOPE_RAD
        )

    @staticmethod
    def levelled(odom_from_base: Pose, up_in_base: Array) -> Pose:
        """The pose, tilted so that up is the odometry's z axis."""
        x, y, z = (odom_from_base[:3, :3] @ up_in_base).tolist()
        sine = math.hypot(x, y)
        scale = math.atan2(sine, z) / sine if sine else 0.0
        tilt = poses.from_motion([0, 0, 0, scale * y, -scale * x, 0])[:3, :3]
        return poses.compose(tilt @ odom_from_base[:3, :3], odom_from_base[:3, 3])
