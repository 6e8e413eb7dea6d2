"""The camera's motion between two stereo pairs, and its inlier corners."""

from collections.abc import Callable

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.alignment import align_robustly
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import LEVELS, Corners, Pair, follow, match, project
from catslam_ros.odometry.visual.reprojection import landmarks_of, lens_of, refine_pose

MIN_INLIERS = 12
_CONVINCING_SHARE = 0.35
_UNRIVALLED_SHARE = 0.75
_RANSAC_PX = 4.0
_INLIER_PX = 1.5
_SURE_DISPARITY_PX = 0.5
"""A disparity with a larger sigma counts for less."""


def find_motion(
    camera: StereoCamera,
    corners: Corners,
    before: Pair,
    after: Pair,
    guess: Pose,
    rng: np.random.Generator,
    is_scene: Callable[[Corners, Corners | None], Array],
    is_sure: bool = False,
) -> tuple[Pose, Corners] | None:
    """`before_from_after` and the corners as `after` shows them, or None if too few agree.

    `is_scene` picks the usable corners. It gets them as they are, and as they were if matched anew.
    A guess that `is_sure` is not searched round, and stands even if no corner is found.
    """

    def attempt(start: Pose) -> tuple[Pose, Corners]:
        found = follow(camera, corners, before, after, start, 0 if is_sure else LEVELS)
        found = found[is_scene(found, None)]
        old = corners.among(found.ids)
        motion, inliers = consensus(camera, old, found, start, rng)
        if is_sure and np.count_nonzero(inliers) < MIN_INLIERS:
            points = poses.transform(poses.invert(start), old.points(camera))
            errors_px = np.linalg.norm(project(camera, points)[:, :2] - found.pixels, axis=1)
            return start, found[errors_px < _INLIER_PX]
        # A corner whose depth is only assumed may be right and still disagree. The window decides.
        return motion, found[inliers | (inliers.any() & ~old.is_measured & ~found.is_measured)]

    def support(result: tuple[Pose, Corners]) -> int:
        return len(result[1])

    enough = max(_CONVINCING_SHARE * len(corners), MIN_INLIERS)
    best = attempt(guess)
    if is_sure:
        return best
    if MIN_INLIERS <= support(best) < enough:
        best = max(best, attempt(best[0]), key=support)
    if support(best) < enough:
        # The guess was far out, as at the start of a fast turn.
        old, new = match(before, after)
        usable = is_scene(new, old)
        motion, inliers = consensus(camera, old[usable], new[usable], guess, rng)
        if inliers.any():
            best = max(best, attempt(motion), key=support)
    return best if support(best) >= MIN_INLIERS else None


def consensus(
    camera: StereoCamera, old: Corners, new: Corners, guess: Pose, rng: np.random.Generator
) -> tuple[Pose, Array]:
    """`old_from_new` that the most corners agree on, and which those are."""
    if len(new) < MIN_INLIERS:
        return guess, np.zeros(len(new), bool)
    lens = lens_of(camera)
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
