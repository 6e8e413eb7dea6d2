"""The camera's motion between two stereo pairs, and its inlier corners."""

from collections.abc import Callable

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.alignment import align_robustly
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import Corners, Pair, follow, match, project
from catslam_ros.odometry.visual.reprojection import landmarks_of, lens_of, refine_pose

MIN_INLIERS = 12
_CONVINCING_SHARE = 0.35
_UNRIVALLED_SHARE = 0.75
_RANSAC_PX = 4.0
_INLIER_PX = 1.5


def find_motion(
    camera: StereoCamera,
    corners: Corners,
    before: Pair,
    after: Pair,
    guess: Pose,
    rng: np.random.Generator,
    is_scene: Callable[[Corners, Corners | None], Array],
) -> tuple[Pose, Corners] | None:
    """`before_from_after` and the corners as `after` shows them, or None if too few agree.

    `is_scene` picks the usable corners. It gets them as they are, and as they were if matched anew.
    """

    def attempt(start: Pose) -> tuple[Pose, Corners]:
        found = follow(camera, corners, before, after, start)
        found = found[is_scene(found, None)]
        motion, inliers = consensus(camera, corners.among(found.ids), found, start, rng)
        return motion, found[inliers]

    def support(result: tuple[Pose, Corners]) -> int:
        return len(result[1])

    enough = max(_CONVINCING_SHARE * len(corners), MIN_INLIERS)
    best = attempt(guess)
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
    motion, inliers = refine_pose(lens, guess, landmarks, new.views, _INLIER_PX)
    if inliers.mean() > _UNRIVALLED_SHARE:
        return motion, inliers

    def agree(moved: Array) -> Array:
        return np.asarray(np.square(project(camera, moved) - old.views).sum(-1) < _RANSAC_PX**2)

    nearness = np.maximum(old.views[:, 2], 0.1)
    if aligned := align_robustly(old.points(camera), new.points(camera), agree, rng, nearness):
        rival, support = refine_pose(lens, aligned[0], landmarks, new.views, _INLIER_PX)
        if support.sum() > inliers.sum():
            return rival, support
    return motion, inliers
