"""The epipolar test, for when there is no calibration or no metric odometry."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from catslam_ros.appearance.features import working_scale
from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.verification.visual.rays import Rays, project, sectors

EPIPOLAR_PX = 1.5
PATCH_PX, MAX_PER_PATCH = 24, 4
FREE_INLIERS = 10
"""A fundamental matrix fits about this many of any matches."""


@dataclass(frozen=True)
class Agreement:
    """The result of the epipolar test between two keyframes."""

    inliers: int
    reversed: bool | None
    """None if the images cannot tell."""


def compare(query: Keyframe, match: Keyframe, pairs: tuple[Array, Array]) -> Agreement:
    """`pairs` are matched rows of the query's and the match's features."""
    if not len(pairs[0]):
        return Agreement(0, None)
    turned: bool | None
    if all(camera.calibrated for camera in query.rig + match.rig):
        ours = Rays.of(query.features, query.rig)[pairs[0]]
        theirs = Rays.of(match.features, match.rig)[pairs[1]]
        yaw_rad = commonest_turn(ours.directions, theirs.directions)
        views, turned = _virtual_views(ours, theirs, yaw_rad), bool(abs(yaw_rad) > np.pi / 2)
    else:
        views, turned = _camera_views(query, match, pairs), None if len(query.rig) > 1 else False
    surplus = sum(max(_inliers(first, second) - FREE_INLIERS, 0) for first, second in views)
    return Agreement(FREE_INLIERS + surplus if surplus else 0, turned)


def commonest_turn(ours: Array, theirs: Array) -> float:
    """The turn about the vertical that takes most of our directions to theirs."""
    turns = (theirs[:, 0] + 1j * theirs[:, 1]) * (ours[:, 0] - 1j * ours[:, 1])
    angles = np.angle(turns)
    near = np.cos(angles[:, None] - angles) > np.cos(0.4)
    return float(np.angle(turns[near[near.sum(axis=1).argmax()]].sum()))


def _virtual_views(ours: Rays, theirs: Rays, yaw_rad: float) -> Iterator[tuple[Array, Array]]:
    aligned = ours.directions @ poses.from_planar(0, 0, yaw_rad)[:3, :3].T
    for rows, camera_from_base in sectors(theirs.directions, FREE_INLIERS + 1):
        yield (
            project(aligned[rows], camera_from_base) / ours.pixel_rad,
            project(theirs.directions[rows], camera_from_base) / ours.pixel_rad,
        )


def _camera_views(
    query: Keyframe, match: Keyframe, pairs: tuple[Array, Array]
) -> Iterator[tuple[Array, Array]]:
    """The matches of each pair of cameras, in working pixels."""
    cameras = np.column_stack([query.features.cameras[pairs[0]], match.features.cameras[pairs[1]]])
    for both in np.unique(cameras, axis=0):
        rows = (cameras == both).all(axis=1)
        ours, theirs = query.rig[both[0]], match.rig[both[1]]
        yield (
            query.features.pixels[pairs[0][rows]] * working_scale(ours.width, ours.height),
            match.features.pixels[pairs[1][rows]] * working_scale(theirs.width, theirs.height),
        )


def _inliers(first: Array, second: Array) -> int:
    if len(first) <= FREE_INLIERS:
        return 0
    try:
        _, mask = cv2.findFundamentalMat(first, second, cv2.USAC_FAST, EPIPOLAR_PX, 0.99, 500)
    except cv2.error:  # Degenerate matches.
        return 0
    if mask is None:
        return 0
    # Features that crowd one patch, such as a repeated poster, are hardly more evidence than one.
    patches = np.unique(first[mask[:, 0] > 0] // PATCH_PX, axis=0, return_counts=True)[1]
    return int(np.minimum(patches, MAX_PER_PATCH).sum())
