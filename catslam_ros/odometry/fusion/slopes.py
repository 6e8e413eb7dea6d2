"""Gives level wheels the tilt that an IMU measures, once the ground has proved not to be flat."""

import math

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses

SLOPE_RAD = math.radians(2.5)
"""The ground is not flat once the mean pitch is so far from the first's."""
STRETCH_M, STRETCH_S = 1.0, 2.0
"""The mean is over both of these, since a threshold and a car's braking are no slopes."""
GYRO_MEMORY_S = 10.0


class Slopes:
    """On ground that is nearly flat, an IMU's errors add more to the height than they remove."""

    def __init__(self) -> None:
        self.is_sloped = False
        self._first_rad = self._recent_rad = self._pitched_rad = self._stretches = 0.0

    def add(self, force: Array, pitched_rad: float, travel_m: float, elapsed_s: float) -> None:
        """On a flat floor the `force` at rest keeps its direction, whatever the bias and mount.

        The gyro must agree, since a mount that is turned about the
        vertical makes braking look like one.
        """
        pitch_rad = math.atan2(-force[0], force[2])
        share = min(travel_m / STRETCH_M, elapsed_s / STRETCH_S)
        if self._stretches < 0.5:
            self._first_rad = self._recent_rad = pitch_rad
        self._stretches += share
        self._recent_rad += (1 - math.exp(-share)) * (pitch_rad - self._recent_rad)
        self._pitched_rad = math.exp(-elapsed_s / GYRO_MEMORY_S) * self._pitched_rad + pitched_rad
        is_steep = abs(self._recent_rad - self._first_rad) > SLOPE_RAD
        self.is_sloped |= is_steep and bool(abs(self._pitched_rad) > SLOPE_RAD / 3)

    @staticmethod
    def levelled(odom_from_base: Pose, up_in_base: Array) -> Pose:
        """The pose, tilted so that up is the odometry's z axis."""
        x, y, z = (odom_from_base[:3, :3] @ up_in_base).tolist()
        sine = math.hypot(x, y)
        scale = math.atan2(sine, z) / sine if sine else 0.0
        tilt = poses.from_motion([0, 0, 0, scale * y, -scale * x, 0])[:3, :3]
        return poses.compose(tilt @ odom_from_base[:3, :3], odom_from_base[:3, 3])
