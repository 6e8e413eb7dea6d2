"""Finds corners on the robot's own body from one step, before any mask has been learnt.

They stay put while all the scene behind them moves as one. A parked robot that a van passes has
still corners in front of the van too, but also beside it and behind it.
"""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import Corners, project
from catslam_ros.odometry.visual.stereo_motion import MIN_INLIERS, consensus

_STILL_PX = 0.3
"""Above the noise of tracking, and below what the window takes for an outlier."""
_NEARER = 1.3
"""The body's disparity, as a multiple of that of the nearest scene."""
_MAX_DISSENT = 0.1
"""Corners of the scene that should have moved and did not, for each one that did."""
_MIN_SPAN = 0.5
"""Of the image's width. A passer-by covers less."""


def is_carried(
    camera: StereoCamera, before: Corners, after: Corners, guess: Pose, rng: np.random.Generator
) -> Array:
    """Which of the same corners, as two pairs show them, move with the camera."""
    still = np.linalg.norm(after.pixels - before.pixels, axis=1) < _STILL_PX
    none = np.zeros_like(still)
    if np.count_nonzero(~still) < MIN_INLIERS or not still.any():
        return none
    near = still & (after.views[:, 2] > _NEARER * np.percentile(after.views[~still, 2], 90))
    if not near.any():
        return none
    motion, inliers = consensus(camera, before[~still], after[~still], guess, rng)
    columns = after.pixels[~still][inliers, 0]
    if len(columns) < MIN_INLIERS or np.ptp(columns) < _MIN_SPAN * camera.rectified.width:
        return none
    expected = project(camera, poses.transform(poses.invert(motion), before.points(camera)))
    dissent = still & (np.linalg.norm(expected[:, :2] - before.pixels, axis=1) > 2 * _STILL_PX)
    return near if np.count_nonzero(dissent & ~near) <= _MAX_DISSENT * len(columns) else none
