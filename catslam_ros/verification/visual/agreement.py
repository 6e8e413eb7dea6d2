"""Whether the cameras agree with a pose that another sensor measured."""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.verification.alignment import Alignment
from catslam_ros.verification.visual import two_view
from catslam_ros.verification.visual.bundle import Bundle
from catslam_ros.verification.visual.rays import Rays
from catslam_ros.verification.visual.resection import GATE_RAD

MIN_SHARE = 0.5
"""Of the matches that the cameras' own best geometry explains."""
SLACK_M, SLACK_RAD, SIGMAS = 0.3, 0.1, 3.0
"""Two poses differ if they are further apart than the slack and so many of the camera's sigmas."""


def fits_matches(
    query: Keyframe, match: Keyframe, pairs: tuple[Array, Array], match_from_query: Pose
) -> bool:
    """Whether the matched rays meet under a pose. It needs no depth, so no motion either."""
    own = two_view.compare(query, match, pairs)
    if not all(camera.calibrated for camera in query.rig + match.rig):
        return own.reversed in (None, bool(match_from_query[0, 0] < 0))
    rays, bundle = Rays.of(query.features, query.rig), Bundle(Rays.of(match.features, match.rig))
    fitting = int(bundle.fits(match_from_query, pairs[1], rays[pairs[0]], GATE_RAD).sum())
    return fitting >= MIN_SHARE * max(own.inliers, two_view.FREE_INLIERS)


def yaw_rad(query: Keyframe, match: Keyframe, pairs: tuple[Array, Array]) -> float:
    """The query's heading from the match's, if the scene were far away."""
    ours, theirs = Rays.of(query.features, query.rig), Rays.of(match.features, match.rig)
    return two_view.commonest_turn(ours.directions[pairs[0]], theirs.directions[pairs[1]])


def differs(seen: Alignment, match_from_query: Pose) -> bool:
    """Whether the camera's own pose is another. Rays alone cannot tell how far along a corridor."""
    gap = poses.to_planar(poses.invert(seen.match_from_query) @ match_from_query)
    sigma_m, sigma_rad = np.sqrt([np.trace(seen.covariance[:2, :2]), seen.covariance[5, 5]])
    return bool(
        np.hypot(*gap[:2]) > SLACK_M + SIGMAS * sigma_m
        or abs(gap[2]) > SLACK_RAD + SIGMAS * sigma_rad
    )
