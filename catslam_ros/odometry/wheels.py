"""The odometry noise model. Drivers' own covariances are too often made up to use."""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import OdometryConfig
from catslam_ros.geometry.poses import angle_rad, distance_m, skew

# The travel that adds as much variance as a turn of one radian, to position and to heading.
POSITION_M_PER_RAD = 0.25
HEADING_M_PER_RAD = 4.0
# Floors that keep the covariance invertible for a robot that stands still or stays in its plane.
MIN_TRAVEL_M = 1e-3
MIN_FREEDOM = 1e-4
BOUNCE_SHARE = 0.04
"""Of the variance in position, for the height of a robot that reports tilt but does not climb."""


def step_covariance(step: Pose, config: OdometryConfig) -> Array:
    """The 6x6 covariance of `step`, a previous-from-current pose.

    Variances grow in proportion to distance and turn, so cutting a path finer changes nothing.
    """
    travel_m, turn_rad = max(distance_m(step), MIN_TRAVEL_M), angle_rad(step)
    position = config.translation_noise_m**2 * (travel_m + POSITION_M_PER_RAD * turn_rad)
    heading = np.radians(config.rotation_noise_deg) ** 2 * (travel_m + HEADING_M_PER_RAD * turn_rad)
    # Odometry that reports no height, roll or pitch gets next to no freedom in them. Otherwise a
    # graph would find it cheaper to fold the path out of the plane than to correct its heading.
    climbing = min(1.0, MIN_FREEDOM + 4 * step[2, 3] ** 2 / position)
    freedom = min(1.0, MIN_FREEDOM + 8 * max(1 - step[2, 2], 0) / heading)
    climbing = max(climbing, BOUNCE_SHARE * freedom)
    turning = heading * np.diag([freedom, freedom, 1.0])
    # A heading error swings the part s of the step that is left: s averages 1/2, and s² 1/3.
    lever = -skew(step[:3, :3].T @ step[:3, 3])
    covariance = np.empty((6, 6))
    covariance[:3, :3] = position * np.diag([1.0, 1.0, climbing]) + lever @ turning @ lever.T / 3
    covariance[:3, 3:] = lever @ turning / 2
    covariance[3:, :3] = covariance[:3, 3:].T
    covariance[3:, 3:] = turning
    return covariance
