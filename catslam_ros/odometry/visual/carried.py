"""Finds corners on the robot's own body from one step, before any mask has been learnt.

They stay put while the scene behind them moves. A parked robot sees the opposite: what moves is in
front of a background that stays put.
"""

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.odometry.visual.corners import Corners

_STILL_PX = 0.5
_MIN_MOVING = 12
_MAJORITY = 2.0
"""Beyond the body, moving corners outnumber still ones by this much."""
_MIN_SPAN = 0.5
"""Of the image's width. A passer-by covers less."""


def is_carried(before: Corners, after: Corners, width_px: int) -> Array:
    """Which of the same corners, as two pairs show them, move with the camera."""
    still = np.linalg.norm(after.pixels - before.pixels, axis=1) < _STILL_PX
    moving = after.views[~still]
    if len(moving) < _MIN_MOVING or not still.any():
        return np.zeros(len(after), bool)
    (left, _, _), (right, _, nearest_px) = np.percentile(moving, [10, 90], axis=0)
    near = still & (after.views[:, 2] > nearest_px)
    is_scene = len(moving) > _MAJORITY * np.count_nonzero(still & ~near)
    return np.asarray(near & (is_scene and right - left > _MIN_SPAN * width_px))
