"""The ground plane of a keyframe's cloud, by RANSAC (Newman et al. 2009, section 6.2)."""

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.clouds import Cloud

TRIALS = 96
SAMPLE = 500
MIN_GROUND_POINTS = 15
TOLERANCE_M = 0.06
MAX_SLOPE = np.tan(np.radians(30))
MAX_RANGE_M = 15.0
MIN_DROP_M, MIN_DIP_RAD = 0.1, 0.05


def looks_down(rays: Array) -> Array:
    """Which rays could have met the ground. A planar laser's do not, even as the robot rocks."""
    return np.asarray(-rays[:, 2] > np.maximum(MIN_DIP_RAD * np.hypot(*rays.T[:2]), MIN_DROP_M))


def find_ground(cloud: Cloud) -> Array | None:
    """The a, b, c of z = a x + b y + c in the base frame, or None if no ground is in view."""
    rays = cloud.points - cloud.origins[cloud.origin_rows]
    low = looks_down(rays) & (np.hypot(rays[:, 0], rays[:, 1]) < MAX_RANGE_M)
    if np.count_nonzero(low) < MIN_GROUND_POINTS:
        return None
    rng = np.random.default_rng(0)
    points = cloud.points[rng.permutation(np.flatnonzero(low))[:SAMPLE]].astype(float)
    design, heights_m = np.c_[points[:, :2], np.ones(len(points))], points[:, 2]

    triples = rng.integers(len(points), size=(TRIALS, 3))
    planes = _fit(design[triples], heights_m[triples])
    # Level guesses serve a single vertical sweep, whose ground is only a line.
    planes[::3] = np.outer(heights_m[triples[::3, 0]], [0, 0, 1])
    sensor = cloud.origins[cloud.origins[:, 2].argmax()]
    beneath = planes @ [*sensor[:2], 1] < sensor[2] - MIN_DROP_M
    planes = planes[beneath & (np.hypot(planes[:, 0], planes[:, 1]) < MAX_SLOPE)]
    if not len(planes):
        return None
    # Points below a plane count against it, which tells the ground from a table or a car's roof.
    above_m = heights_m - planes @ design.T
    scores = (np.abs(above_m) < TOLERANCE_M).sum(axis=1) - (above_m < -3 * TOLERANCE_M).sum(axis=1)
    if scores.max() < MIN_GROUND_POINTS:
        return None
    inliers = np.abs(above_m[scores.argmax()]) < TOLERANCE_M
    return _fit(design[inliers], heights_m[inliers])


def _fit(design: Array, heights_m: Array) -> Array:
    """Least squares, drawn slightly towards level so that points on a line have an answer."""
    transposed = design.swapaxes(-1, -2)
    normal = transposed @ design + np.diag([0.05, 0.05, 0])
    return np.asarray(np.linalg.solve(normal, transposed @ heights_m[..., None])[..., 0])
