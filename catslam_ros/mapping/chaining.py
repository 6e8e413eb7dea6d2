"""Scan-matching odometry for a 3D laser, for a recording that had no odometry in metres."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
import small_gicp
from scipy.spatial import cKDTree

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud

WINDOW = 3
REACHES_M = 3.0, 1.0
"""How far apart two points may be and still correspond, coarse then fine."""
VOXEL_M = 0.25
MIN_POINTS = 1000
MIN_HEIGHT_M = 1.0
NEAR_M = 0.5
MIN_OVERLAP = 0.5


def chain(clouds: Iterable[Cloud]) -> Iterator[Pose]:
    """Each cloud's pose in the first's frame, for as long as each fits the ones before."""
    recent: deque[Array] = deque(maxlen=WINDOW)
    pose, step = np.eye(4), np.eye(4)
    for cloud in clouds:
        points = cloud.points.astype(float)
        if recent:
            target = poses.transform(poses.invert(pose), np.vstack(recent))
            if (found := _align(target, points, step)) is None:
                return
            pose = pose @ found
            step = found
        recent.append(poses.transform(pose, points))
        yield pose


def _align(target: Array, source: Array, guess: Pose) -> Pose | None:
    if min(len(target), len(source)) < MIN_POINTS or np.ptp(source[:, 2]) < MIN_HEIGHT_M:
        return None
    fixed, tree = small_gicp.preprocess_points(target, VOXEL_M)
    moving, _ = small_gicp.preprocess_points(source, VOXEL_M)
    for reach_m in REACHES_M:
        result = small_gicp.align(fixed, moving, tree, guess, max_correspondence_distance=reach_m)
        guess = np.array(result.T_target_source)
    # The ground of any two streets overlaps, so only the upper points are checked.
    upper = source[source[:, 2] > np.median(source[:, 2])][::8]
    gaps_m = cKDTree(target).query(poses.transform(guess, upper), distance_upper_bound=NEAR_M)[0]
    return guess if np.isfinite(gaps_m).mean() >= MIN_OVERLAP else None
