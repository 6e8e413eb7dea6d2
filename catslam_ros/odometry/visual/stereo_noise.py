"""The covariance of a stereo odometry step, for compounding steps as if independent.

The window's own covariance covers only image noise, and only one step.
"""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import Corners

NO_STEP = 1e-12 * np.eye(6)
"""Next to nothing, but invertible."""

_LASTING_SHARE = 0.4
"""Of a keyframe's variance. The next step takes back the rest. Measured on the simulator."""
_MIN_KEYFRAMES = 0.3
_DISPARITY_DRIFT_PX = 0.004
_HARMLESS_MISALIGNMENT_PX = 0.018
_DEPTH_INFLATION = 4.0
_SWEEP_RAD = 0.007
"""The error after the view has swept through a radian. Measured on real, hand-held cameras."""
_VELOCITY_DOUBT = np.array([2.0, 2.0, 2.0, 1.0, 1.0, 1.0])
"""In m/s and rad/s."""
_ROCKING = np.array([0, 0, 0.02, 0.02, 0.02, 0])
"""What wheels miss in a second, in metres and radians."""


def tracked(
    camera: StereoCamera, corners: Corners, step: Pose, covariance: Array, keyframes: float
) -> Array:
    """Adjust the window's `covariance` for a step that is worth this many `keyframes`."""
    # Frames between keyframes add nothing to the window, so most of their error does not last.
    covariance = covariance * _LASTING_SHARE * min(max(keyframes, _MIN_KEYFRAMES), 1.0)
    # What is left of the disparities' bias is an error of scale, which lasts as long as the
    # landmarks do: about as far as they are away.
    disparity_px = max(float(corners.views[:, 2].mean()), 1.0)
    depth_m = camera.rectified.focal_px[0] * camera.baseline_m / disparity_px
    travel = step[:3, :3].T @ step[:3, 3]
    steps = max(depth_m / max(poses.distance_m(step), 1e-9), 1.0)
    covariance[:3, :3] += (
        steps * (_DISPARITY_DRIFT_PX / disparity_px) ** 2 * np.outer(travel, travel)
    )
    # Errors of calibration do not average out over corners or frames.
    return covariance * max(_misalignment_px(camera, corners) / _HARMLESS_MISALIGNMENT_PX, 1.0) ** 2


def with_depth(
    step: Pose, covariance: Array, keyframes: float, range_m: float, prior: Array, doubt: Array
) -> Array:
    """The same for a depth camera, whose window also had a `prior` covariance for the step.

    Along whatever the scene leaves free, as on a bare wall, the result is `doubt`.
    """
    values, axes = np.linalg.eigh(np.linalg.inv(covariance) - np.linalg.inv(prior))
    share = _DEPTH_INFLATION * min(max(keyframes, _MIN_KEYFRAMES), 1.0)
    covariance = np.linalg.inv((axes * values.clip(0)) @ axes.T / share + np.linalg.inv(doubt))
    # Rolling shutters and warped depth give errors that follow the change of view.
    swept_rad = poses.angle_rad(step) + poses.distance_m(step) / range_m
    covariance += np.diag([range_m**2] * 3 + [1.0] * 3) * _SWEEP_RAD**2 * swept_rad
    return np.asarray((covariance + covariance.T) / 2)


def unscaled(velocity: Array, blind_s: float, elapsed_s: float) -> Array:
    """What to add while no depth gives the scale, which may then be wrong by all of itself."""
    travel = np.r_[velocity[:3], np.zeros(3)]
    return np.asarray(np.outer(travel, travel) * (blind_s**2 - (blind_s - elapsed_s) ** 2))


def coasted(velocity: Array, blind_s: float, elapsed_s: float) -> Array:
    """For the last `elapsed_s` of a loss. A wrong velocity stays wrong, so variance goes as t²."""
    squared_s = blind_s**2 - (blind_s - elapsed_s) ** 2
    return np.asarray(np.diag(_VELOCITY_DOUBT**2 + velocity**2) * squared_s + NO_STEP)


def rocked(elapsed_s: float) -> Array:
    """What to add to the covariance of a step of planar wheels."""
    return np.diag(_ROCKING**2 * elapsed_s)


def _misalignment_px(camera: StereoCamera, corners: Corners) -> float:
    """The part of the row errors that is smooth across the image, and so due to calibration."""
    x, y = ((corners.pixels - camera.rectified.centre_px) / camera.rectified.focal_px).T
    terms = np.column_stack([np.ones(len(x)), x, y, x * y])
    weights = 1 / corners.covariances[:, 1, 1]
    weighted = terms.T * weights
    fit = np.linalg.solve(weighted @ terms + 1e-6 * np.eye(4), weighted @ corners.row_errors)
    return float(np.sqrt(weights @ (terms @ fit) ** 2 / weights.sum()))
