"""Camera resection (PnP) against a bundle's landmarks: RANSAC, then bundle adjustment."""

import cv2
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.records.closures import Alignment
from catslam_ros.verification.visual.bundle import Bundle
from catslam_ros.verification.visual.rays import Rays, project, sectors

RANSAC_PX = 4.0
RANSAC_TRIALS = 300
LEAST_FOR_RANSAC = 8
FARTHEST_M = 300.0
GATE_RAD = 0.05
"""How far a first guess at a pose, from odometry or from RANSAC, may miss a true match."""
NO_PRIOR = np.diag([100.0] * 3 + [1.0] * 3)


def resect(bundle: Bundle, landmarks: Array, rays: Rays) -> int | None:
    """Add the view whose `rays` may point at `landmarks`. Returns its number if a pose fits."""
    known = np.isin(landmarks, bundle.landmarks_of())
    pose = _ransac(bundle.points(landmarks[known], FARTHEST_M), rays[known])
    if pose is None:
        return None
    view = bundle.add_view(pose, NO_PRIOR)
    # Gross outliers stay out: even under a robust loss they steer a weakly constrained pose.
    known &= bundle.fits(pose, landmarks, rays, GATE_RAD)
    bundle.add_observations(view, landmarks[known], rays[known])
    bundle.adjust((6.0, 4.0, 3.0, 2.0, 2.0))
    return view


def alignment(bundle: Bundle, view: int) -> Alignment:
    inliers = len(bundle.landmarks_of(view))
    covariance = bundle.covariance(view)
    return Alignment(bundle.views[view].copy(), (covariance + covariance.T) / 2, inliers)


def _ransac(points: Array, rays: Rays) -> Pose | None:
    best, most = None, 0
    tolerance = RANSAC_PX * rays.pixel_rad
    # OpenCV's older RANSAC ends with EPnP, which fails on a wall, and on very distant points.
    settings = cv2.UsacParams()
    settings.threshold = RANSAC_PX
    settings.maxIterations = RANSAC_TRIALS
    for rows, camera_from_base in sectors(rays.directions, LEAST_FOR_RANSAC)[:3]:
        try:
            found, _, turn, shift, _ = cv2.solvePnPRansac(  # type: ignore[call-overload]
                points[rows],
                project(rays.directions[rows], camera_from_base) / rays.pixel_rad,
                np.diag([1 / rays.pixel_rad] * 2 + [1.0]),
                None,
                params=settings,
            )
        except cv2.error:  # Degenerate points.
            continue
        if not found or not np.isfinite([turn, shift]).all():
            continue
        base_from_camera = poses.compose(camera_from_base.T, rays.origins[rows].mean(axis=0))
        base_from_origin = base_from_camera @ poses.from_motion(np.r_[shift[:, 0], turn[:, 0]])
        seen = poses.transform(base_from_origin, points) - rays.origins
        seen /= np.linalg.norm(seen, axis=1, keepdims=True)
        agreeing = int(np.sum(np.linalg.norm(seen - rays.directions, axis=1) < 2 * tolerance))
        if agreeing > most:
            best = poses.invert(base_from_origin)
            most = agreeing
    return best
