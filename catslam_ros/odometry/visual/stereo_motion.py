"""The camera's motion between two stereo pairs, and its inlier corners."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.alignment import align_robustly
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import (
    LEVELS,
    MIN_CORNERS,
    Corners,
    Pair,
    follow,
    match,
    project,
)
from catslam_ros.odometry.visual.movers import Movers
from catslam_ros.odometry.visual.reprojection import landmarks_of, refine_pose

_CONVINCING_SHARE = 0.35
_UNRIVALLED_SHARE = 0.75
_RANSAC_PX = 4.0
_INLIER_PX = 1.5
_SURE_DISPARITY_PX = 0.5
"""A disparity with a larger sigma counts for less."""
_STILL_PX = 0.3
"""Above the noise of tracking, and below what the window takes for an outlier."""
_NEARER = 1.3
"""The body's disparity, as a multiple of that of the nearest scene."""
_MAX_STILL_SHARE = 0.1
"""Corners of the scene that should have moved and did not, for each one that did."""
_MIN_SPAN = 0.5
"""Of the image's width. A passer-by covers less."""


class Found(NamedTuple):
    """The camera's motion between two pairs, and the corners as the later one shows them."""

    motion: Pose
    corners: Corners
    agree: Array
    """Which of them support the motion."""
    doubted: Array
    """Which of them were among the movers."""
    is_contested: bool = False
    """Whether they also held another motion."""
    misfit: float | None = None
    """Their variance as a multiple of a sharp image's, if there were enough to tell."""

    @property
    def support(self) -> int:
        return int(np.count_nonzero(self.agree))


def find_motion(
    camera: StereoCamera,
    corners: Corners,
    before: Pair,
    after: Pair,
    guess: Pose,
    rng: np.random.Generator,
    is_scene: Callable[[Corners, Corners | None], Array],
    movers: Movers,
    is_sure: bool = False,
) -> Found:
    """The motion that most corners agree on, however few. Those among the `movers` have no say.

    `is_scene` picks the usable corners. It gets them as they are, and as they were if matched anew.
    A guess that `is_sure` is not searched round, and stands even if no corner is found.
    """

    def attempt(start: Pose) -> Found:
        found = follow(camera, corners, before, after, start, 0 if is_sure else LEVELS)
        found = found[is_scene(found, None)]
        old = corners.among(found.ids)
        doubted = movers.hold(old.views)
        agree = ~doubted
        old, new = old[agree], found[agree]
        motion, inliers = _consensus(camera, old, new, start, rng)
        if is_sure and np.count_nonzero(inliers) < MIN_CORNERS:
            motion, points = start, poses.transform(poses.invert(start), old.points(camera))
            errors_px = np.linalg.norm(project(camera, points)[:, :2] - new.pixels, axis=1)
            inliers = errors_px < _INLIER_PX
        elif inliers.any():
            # A corner whose depth is only assumed may be right yet disagree. The window decides.
            inliers |= ~old.is_measured & ~new.is_measured
        agree[agree] = inliers
        return Found(motion, found, agree, doubted)

    best = attempt(guess)
    if is_sure:
        return best
    voters = np.count_nonzero(~movers.hold(corners.views))
    enough = max(_CONVINCING_SHARE * voters, MIN_CORNERS)
    if MIN_CORNERS <= best.support < enough:
        best = max(best, attempt(best.motion), key=lambda found: found.support)
    if best.support < enough <= voters:
        # The guess was far out, as at the start of a fast turn.
        old, new = match(before, after)
        usable = is_scene(new, old) & ~movers.hold(old.views)
        motion, inliers = _consensus(camera, old[usable], new[usable], guess, rng)
        if inliers.any():
            best = max(best, attempt(motion), key=lambda found: found.support)
    return best


def _consensus(
    camera: StereoCamera, old: Corners, new: Corners, guess: Pose, rng: np.random.Generator
) -> tuple[Pose, Array]:
    """`old_from_new` that the most corners agree on, and which those are."""
    if len(new) < MIN_CORNERS:
        return guess, np.zeros(len(new), bool)
    lens = camera.lens
    landmarks = landmarks_of(lens, old.views)
    trusts = np.minimum(_SURE_DISPARITY_PX / np.sqrt(new.covariances[:, 2, 2]), 1.0)
    motion, inliers = refine_pose(lens, guess, landmarks, new.views, trusts, _INLIER_PX)
    if inliers.mean() > _UNRIVALLED_SHARE:
        return motion, inliers

    def agree(moved: Array) -> Array:
        return np.asarray(np.square(project(camera, moved) - old.views).sum(-1) < _RANSAC_PX**2)

    nearness = np.maximum(old.views[:, 2], 0.1)
    if aligned := align_robustly(old.points(camera), new.points(camera), agree, rng, nearness):
        rival, support = refine_pose(lens, aligned[0], landmarks, new.views, trusts, _INLIER_PX)
        if support.sum() > inliers.sum():
            return rival, support
    return motion, inliers


def is_carried(
    camera: StereoCamera, before: Corners, after: Corners, guess: Pose, rng: np.random.Generator
) -> Array:
    """Which of the same corners, as two pairs show them, are on the robot's own body.

    They stay put while all the scene behind them moves as one, so one step shows them before any
    mask is learnt. When a van passes a parked robot, there are still corners behind it too.
    """
    still = np.linalg.norm(after.pixels - before.pixels, axis=1) < _STILL_PX
    none = np.zeros_like(still)
    if np.count_nonzero(~still) < MIN_CORNERS or not still.any():
        return none
    near = still & (after.views[:, 2] > _NEARER * np.percentile(after.views[~still, 2], 90))
    if not near.any():
        return none
    motion, inliers = _consensus(camera, before[~still], after[~still], guess, rng)
    columns = after.pixels[~still][inliers, 0]
    if len(columns) < MIN_CORNERS or np.ptp(columns) < _MIN_SPAN * camera.rectified.width:
        return none
    expected = project(camera, poses.transform(poses.invert(motion), before.points(camera)))
    stuck = still & (np.linalg.norm(expected[:, :2] - before.pixels, axis=1) > 2 * _STILL_PX)
    return near if np.count_nonzero(stuck & ~near) <= _MAX_STILL_SHARE * len(columns) else none
