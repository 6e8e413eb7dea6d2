"""A metric pose from calibrated cameras with no depth of their own.

Two views give no distance. So the match's features are first triangulated against its neighbours
on the old path, where odometry supplies the scale, and the query is then placed among them.
"""

from collections.abc import Sequence

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Array
from catslam_ros.config import OdometryConfig
from catslam_ros.geometry import poses
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.records import Keyframe
from catslam_ros.verification.alignment import Alignment
from catslam_ros.verification.keyframe_cache import Fetch, walk
from catslam_ros.verification.visual.bundle import Bundle
from catslam_ros.verification.visual.rays import Rays
from catslam_ros.verification.visual.resection import alignment, resect

MIN_BASELINE_M, MAX_BASELINE_M = 0.15, 2.0
MAX_TURN_RAD = 0.35
MAX_NEIGHBOUR_KEYFRAMES = 3
WOBBLE = np.diag(np.array([0.01, 0.02, 0.02, 0.02, 0.02, 0.02]) ** 2)
"""Suspension and timing move the camera in ways that odometry does not report."""


def neighbours(match: Keyframe, fetch: Fetch) -> list[Keyframe]:
    """On each side, the furthest keyframe that shares the view. Short baselines bias depth."""
    found = []
    for direction in (-1, 1):
        best = None
        for other in walk(match, direction, MAX_NEIGHBOUR_KEYFRAMES, fetch):
            step = poses.invert(match.odom_from_base) @ other.odom_from_base
            if best and (
                poses.distance_m(step) > MAX_BASELINE_M or poses.angle_rad(step) > MAX_TURN_RAD
            ):
                break
            if poses.distance_m(step) >= MIN_BASELINE_M:
                best = other
        found += [best] if best else []
    return found


def align(
    query: Keyframe,
    match: Keyframe,
    pairs: tuple[Array, Array],
    others: Sequence[Keyframe],
    noise: OdometryConfig,
) -> Alignment | None:
    """`pairs` are matched rows of the two keyframes' features; `others`, the match's neighbours."""
    if not others:
        return None
    bundle = Bundle(Rays.of(match.features, match.rig))
    for other in others:
        step = poses.invert(match.odom_from_base) @ other.odom_from_base
        view = bundle.add_view(step, step_covariance(step, noise) + WOBBLE)
        ours, theirs = hamming.match(match.features.descriptors, other.features.descriptors)
        bundle.add_observations(view, ours, Rays.of(other.features, other.rig)[theirs])
    bundle.adjust((100.0, 30.0, 10.0, 5.0, 3.0, 2.0))
    placed = resect(bundle, pairs[1], Rays.of(query.features, query.rig)[pairs[0]])
    return None if placed is None else alignment(bundle, placed)
