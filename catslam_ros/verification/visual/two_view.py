"""Tests of two views that need no distances: the epipolar test, and the heading."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from catslam_ros.appearance.features import working_scale
from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.verification.visual.bundle import Bundle
from catslam_ros.verification.visual.rays import Rays, project, sectors
from catslam_ros.verification.visual.resection import GATE_RAD

EPIPOLAR_PX = 1.5
CELL_PX, MAX_PER_CELL = 24, 4
FREE_INLIERS = 10
"""A fundamental matrix fits about this many of any matches."""
MIN_FITTING_SHARE = 0.5
"""Of the matches that the cameras' own best geometry explains, another sensor's pose must."""


class Agreement(NamedTuple):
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
        ours, theirs = _rays(query, match, pairs)
        turn_rad = commonest_turn(ours.directions, theirs.directions)
        views = _virtual_views(ours, theirs, turn_rad)
        turned = bool(abs(turn_rad) > np.pi / 2)
    else:
        views = _camera_views(query, match, pairs)
        turned = None if len(query.rig) > 1 else False
    surplus = sum(max(_inliers(first, second) - FREE_INLIERS, 0) for first, second in views)
    return Agreement(FREE_INLIERS + surplus if surplus else 0, turned)


def fits_pose(query: Keyframe, match: Keyframe, pairs: tuple[Array, Array], pose: Pose) -> bool:
    """Whether the matched rays meet if `pose` is `match_from_query`. It needs no depth."""
    own = compare(query, match, pairs)
    if not all(camera.calibrated for camera in query.rig + match.rig):
        return own.reversed in (None, bool(pose[0, 0] < 0))
    ours, theirs = _rays(query, match, pairs)
    fitting = Bundle(theirs).fits(pose, np.arange(len(pairs[1])), ours, GATE_RAD)
    return int(fitting.sum()) >= MIN_FITTING_SHARE * max(own.inliers, FREE_INLIERS)


def yaw_rad(query: Keyframe, match: Keyframe, pairs: tuple[Array, Array]) -> float:
    """The query's heading from the match's, if the scene were far away."""
    return commonest_turn(*(rays.directions for rays in _rays(query, match, pairs)))


def commonest_turn(ours: Array, theirs: Array) -> float:
    """The turn about the vertical that takes most of our directions to theirs."""
    turns = (theirs[:, 0] + 1j * theirs[:, 1]) * (ours[:, 0] - 1j * ours[:, 1])
    angles = np.angle(turns)
    near = np.cos(angles[:, None] - angles) > np.cos(0.4)
    return float(np.angle(turns[near[near.sum(axis=1).argmax()]].sum()))


def _rays(query: Keyframe, match: Keyframe, pairs: tuple[Array, Array]) -> tuple[Rays, Rays]:
    ours, theirs = Rays.of(query.features, query.rig), Rays.of(match.features, match.rig)
    return ours[pairs[0]], theirs[pairs[1]]


def _virtual_views(ours: Rays, theirs: Rays, turn_rad: float) -> Iterator[tuple[Array, Array]]:
    aligned = ours.directions @ poses.from_planar(0, 0, turn_rad)[:3, :3].T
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
    # Features that crowd one spot, such as a repeated poster, are hardly more evidence than one.
    counts = np.unique(first[mask[:, 0] > 0] // CELL_PX, axis=0, return_counts=True)[1]
    return int(np.minimum(counts, MAX_PER_CELL).sum())
