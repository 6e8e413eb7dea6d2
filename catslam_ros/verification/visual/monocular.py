"""A metric pose from calibrated cameras with no depth of their own.

Two views give no distance. So the match's features are first triangulated against its neighbours
on the old path, where odometry supplies the scale, and the query is then placed among them. The
keyframes before the query join last, and the odometry of both passes then holds the scale.
"""

from dataclasses import replace
from itertools import pairwise, takewhile
from typing import TypeAlias

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Array, Pose
from catslam_ros.config import OdometryConfig
from catslam_ros.geometry import poses
from catslam_ros.geometry.edge import GATE
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.records.closures import Alignment
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.verification.keyframe_cache import Fetch, walk
from catslam_ros.verification.visual.bundle import Bundle
from catslam_ros.verification.visual.rays import Rays
from catslam_ros.verification.visual.resection import GATE_RAD, RANSAC_PX, alignment, resect

NEIGHBOURS = 3
MIN_SHARED = 20
"""A view with fewer matches that fit its pose has lost the scene, and those few are chance."""
WOBBLE_M, WOBBLE_RAD = 0.01, 0.01
"""Suspension and a roughly measured mount move the camera in ways that odometry does not report."""
TIMING_S = 0.015
"""How far a row's exposure lies from the image's stamp, through a rolling shutter and latency."""
MIN_BASELINE_M = 10 * WOBBLE_M
WIDTHS = (10.0, 5.0, 3.0, 2.0, 2.0)
MAX_DEPTH_SHARE = 2 / 3
"""Views further apart than this share of the scene's depth see one thing from two places."""
WEAK_RAD = np.radians(1.0)
"""A pose less sure of its rotation rests on a small, flat patch of the scene, which other poses fit
too. It must then come out the same with the two passes exchanged."""

Path: TypeAlias = list[Keyframe]
"""A keyframe, and then its neighbours on one side."""


def align(
    query: Keyframe,
    match: Keyframe,
    pairs: tuple[Array, Array],
    fetch: Fetch,
    noise: OdometryConfig,
    both_ways: bool = True,
) -> Alignment | None:
    """`pairs` are matched rows of the query's and the match's features.

    A robot that has not driven has no baseline with which to check a weak pose `both_ways`.
    """
    old = [_path(match, -1, fetch), _path(match, 1, fetch)]
    new = [_path(query, -1, fetch)]
    found = _place(new, old, pairs, noise)
    if found is None:
        return None
    skew_rad = np.hypot(max(map(_skew_rad, old)), _skew_rad(new[0]))
    covariance = found.covariance + _spherical(WOBBLE_M, skew_rad)
    if both_ways and np.trace(found.covariance[3:, 3:]) > WEAK_RAD**2:
        back = _place(old, new, (pairs[1], pairs[0]), noise)
        if back is None:
            return None
        gap = poses.to_motion(back.match_from_query @ found.match_from_query)
        if gap @ np.linalg.solve(covariance, gap) > GATE:
            return None
    return replace(found, covariance=covariance)


def with_timing(found: Alignment, query: Keyframe, match: Keyframe, fetch: Fetch) -> Alignment:
    """Widen a stereo pose's covariance as ours is, by how far both cameras turn in `TIMING_S`."""
    ours, theirs = (_skew_rad([end, *walk(end, -1, 1, fetch)]) for end in (query, match))
    return replace(found, covariance=found.covariance + _spherical(0.0, np.hypot(ours, theirs)))


def _place(
    placed: list[Path], fixed: list[Path], pairs: tuple[Array, Array], noise: OdometryConfig
) -> Alignment | None:
    """Triangulate around the keyframe that starts the `fixed` paths, and place the other one."""
    keyframe, origin = placed[0][0], fixed[0][0]
    bundle = Bundle(Rays.of(origin.features, origin.rig))
    for path in fixed:
        _add_path(bundle, origin, path, 0, noise)
    if not len(bundle.landmarks_of()):
        return None
    bundle.adjust(WIDTHS)
    landmarks = pairs[1]
    rays = Rays.of(keyframe.features, keyframe.rig)[pairs[0]]
    view = resect(bundle, landmarks, rays)
    if view is None:
        return None
    # Only a triangulated landmark is evidence for the pose. The others refine it.
    known = bundle.landmarks_of(view)
    others = ~np.isin(landmarks, known)
    bundle.add_plausible(view, landmarks[others], rays[others], RANSAC_PX * rays.pixel_rad)
    for path in placed:
        _add_path(bundle, origin, path, view, noise)
    bundle.adjust(WIDTHS[1:])
    inverse_depths = bundle.inverse_depths[np.intersect1d(known, bundle.landmarks_of(view))]
    apart_m = poses.distance_m(bundle.views[view])
    if not len(inverse_depths) or apart_m * np.median(inverse_depths) > MAX_DEPTH_SHARE:
        return None
    return replace(alignment(bundle, view), inliers=len(inverse_depths))


def _path(start: Keyframe, direction: int, fetch: Fetch) -> Path:
    """It ends where metres or a calibration are lacking, and skips keyframes with no image."""
    others = takewhile(
        lambda other: other.motion == "metric" and all(c.calibrated for c in other.rig),
        walk(start, direction, NEIGHBOURS, fetch),
    )
    return [start, *(other for other in others if other.rig)]


def _add_path(
    bundle: Bundle, origin: Keyframe, path: Path, view: int, noise: OdometryConfig
) -> None:
    """Chain a path to `view`, its first keyframe, by odometry, while it sees the origin's scene."""
    for last, other in pairwise(path):
        step = _step(last, other)
        wobble = _spherical(WOBBLE_M, np.hypot(WOBBLE_RAD, _skew_rad([last, other])))
        ours, theirs = hamming.match(origin.features.descriptors, other.features.descriptors)
        rays = Rays.of(other.features, other.rig)[theirs]
        if bundle.fits(bundle.views[view] @ step, ours, rays, GATE_RAD).sum() < MIN_SHARED:
            return
        view = bundle.add_view(step, step_covariance(step, noise) + wobble, view)
        # A view from the origin's own spot would give its landmarks arbitrary depths.
        if poses.distance_m(bundle.views[view]) >= MIN_BASELINE_M:
            bundle.add_plausible(view, ours, rays, GATE_RAD)


def _skew_rad(path: Path) -> float:
    """How far the camera turns in `TIMING_S`, at the rate of the path's first step."""
    if len(path) < 2:
        return 0.0
    taken_s = max(1e-9 * abs(path[1].stamp_ns - path[0].stamp_ns), TIMING_S)
    return poses.angle_rad(_step(path[0], path[1])) * TIMING_S / taken_s


def _step(start: Keyframe, end: Keyframe) -> Pose:
    return np.asarray(poses.invert(start.odom_from_base) @ end.odom_from_base)


def _spherical(sigma_m: float, sigma_rad: float) -> Array:
    return np.diag([sigma_m**2] * 3 + [sigma_rad**2] * 3)
