"""The errors of a step that the corners' own noise does not cover.

Covariances here are in the camera's axes. The constants were fitted on real, hand-held cameras, so
that both single steps and chains of them lie within their ellipsoids.
"""

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import Corners

_DISPARITY_DRIFT_PX = 0.004
_HARMLESS_MISALIGNMENT_PX = 0.018
"""What noise alone gives on average. It seldom gives twice that."""
_WARP_GAIN, _STRETCH_GAIN = 10.0, 15.0
"""A move as long as the scene's range errs by so many times the angle of the misalignment: in any
direction, and along itself."""
_SWEEP_RAD = 0.007
"""The error after the view has swept through a radian."""
_JOLT_SHARE, _SLIDE_SHARE, _SHAKE_SHARE = 0.45, 0.15, 0.02
"""Of a change in velocity: along it, in any slide that a turn hides, and in any motion."""


def of_stereo(camera: StereoCamera, corners: Corners, own: Array, step: Array) -> Array:
    """Widen a step's `own` covariance by the errors of calibration, which never average out."""
    disparity_px = max(float(corners.views[:, 2].mean()), 1.0)
    travel = step[:3]
    travel_m = max(float(np.linalg.norm(travel)), 1e-9)
    along = np.outer(travel, travel)
    # What is left of the disparities' bias is an error of scale, which lasts as long as the
    # landmarks do: about as far as they are away.
    steps = max(camera.disparity_at_1m_px / disparity_px / travel_m, 1.0)
    covariance = own.copy()
    covariance[:3, :3] += steps * (_DISPARITY_DRIFT_PX / disparity_px) ** 2 * along
    misalignment_px = _misalignment_px(camera, corners)
    covariance *= max(misalignment_px / _HARMLESS_MISALIGNMENT_PX, 1.0) ** 2
    excess_px2 = max(misalignment_px**2 - (2 * _HARMLESS_MISALIGNMENT_PX) ** 2, 0)
    range_m = camera.disparity_at_1m_px / max(float(np.median(corners.views[:, 2])), 1.0)
    warp = _WARP_GAIN**2 * _swept_rad(step, range_m) * range_m**2 * np.eye(3)
    stretch = _STRETCH_GAIN**2 * range_m / travel_m * along
    covariance[:3, :3] += excess_px2 / camera.rectified.focal_px[0] ** 2 * (warp + stretch)
    return covariance


def of_sweep(step: Array, range_m: float) -> Array:
    """Warped depth gives errors that follow the change of view."""
    return np.asarray(_any_motion(range_m) * _SWEEP_RAD**2 * _swept_rad(step, range_m))


def of_shutter(change: Array, range_m: float, misfit: float) -> Array:
    """A rolling shutter shears the image by the velocity, so a step errs by its `change`.

    `misfit` is the corners' variance as a multiple of what a rigid image gives.
    """
    # A slide and a turn that together keep the scene in place are the least observed motion.
    slides = np.eye(6, 3)
    slides[4, 0], slides[3, 1] = -1 / range_m, 1 / range_m
    jolt = slides @ change[:3]
    size_rad2 = change[:3] @ change[:3] / range_m**2 + change[3:] @ change[3:]
    spread = (_SLIDE_SHARE * range_m) ** 2 * slides[:, :2] @ slides[:, :2].T
    spread += _SHAKE_SHARE**2 * _any_motion(range_m)
    return np.asarray((misfit - 1) * (_JOLT_SHARE**2 * np.outer(jolt, jolt) + size_rad2 * spread))


def _any_motion(range_m: float) -> Array:
    """The covariance of a motion that shifts the scene by a radian along each axis."""
    return np.diag([range_m**2] * 3 + [1.0] * 3)


def _swept_rad(step: Array, range_m: float) -> float:
    return float(np.linalg.norm(step[3:]) + np.linalg.norm(step[:3]) / range_m)


def _misalignment_px(camera: StereoCamera, corners: Corners) -> float:
    """The part of the row errors that is smooth across the image, and so due to calibration."""
    x, y = ((corners.pixels - camera.rectified.centre_px) / camera.rectified.focal_px).T
    terms = np.column_stack([np.ones(len(x)), x, y, x * y])
    weights = 1 / corners.covariances[:, 1, 1]
    weighted = terms.T * weights
    fit = np.linalg.solve(weighted @ terms + 1e-6 * np.eye(4), weighted @ corners.row_errors)
    return float(np.sqrt(weights @ (terms @ fit) ** 2 / weights.sum()))
