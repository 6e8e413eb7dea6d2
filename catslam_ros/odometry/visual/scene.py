"""Tells the static scene from what moves in it, by this frame's rivals and the known movers."""

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import MIN_CORNERS, Corners
from catslam_ros.odometry.visual.movers import Movers
from catslam_ros.odometry.visual.rivals import Guess, Rivals
from catslam_ros.odometry.visual.stereo_motion import Found

_NEAR_M = 1.0
"""A person who is further off leaves some of the scene in view."""


def static_motion(
    camera: StereoCamera,
    movers: Movers,
    found: Found,
    keyframe: Corners,
    proven_id: int,
    keyframe_from_last: Pose,
    guess: Guess,
) -> Found:
    """`found` as the static scene has it. It updates the `movers`.

    Corners with an id above `proven_id` were first seen in the last frame.
    """
    corners = found.corners
    doubted = found.doubted
    if not movers.has_seen_scene and guess.surprise(keyframe_from_last) < 1:
        # The robot stands, and the first thing that it sees may be a person who walks off.
        doubted = doubted | (corners.views[:, 2] * _NEAR_M > camera.disparity_at_1m_px)
    rivals = Rivals(camera, keyframe.among(corners.ids), corners, doubted, guess)
    if found.support < MIN_CORNERS:
        movers.mark(corners.views, rivals.by_guess().moved)
        return found
    pose, moved, is_contested, is_upset = rivals.judge(
        keyframe_from_last @ found.motion, corners.ids <= proven_id
    )
    found = found._replace(is_contested=is_contested, misfit=rivals.misfit)
    if not is_contested:
        # Corners that disagree with no motion of their own are mistakes, as along an outline.
        movers.mark(corners.views, moved & doubted)
        return found._replace(agree=found.agree & ~moved)
    if is_upset and 2 * np.count_nonzero(doubted[~moved]) > np.count_nonzero(~moved):
        movers.clear()
    movers.mark(corners.views, moved)
    if pose is None:
        return found._replace(agree=np.zeros_like(moved))
    agree = ~moved & ~movers.hold(corners.views)
    return found._replace(motion=poses.invert(keyframe_from_last) @ pose, agree=agree)
