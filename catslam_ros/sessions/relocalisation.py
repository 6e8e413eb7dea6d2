"""Places a robot that has not moved: by one view that has no rival, or by a suggested pose."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.poses import angle_rad, distance_m, invert, yaw_rad
from catslam_ros.graph.consistency.evidence import ENOUGH_NATS
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.records.closures import (
    FULL_VIEW_NATS,
    MAX_TURN_SIGMA_RAD,
    Appearance,
    Candidate,
    Closure,
)
from catslam_ros.records.keyframes import KeyframeIndex

SUGGESTION_M, SUGGESTION_RAD = 1.0, np.radians(20)
"""The standard deviations of a suggested pose. Two poses that are as close name the same place."""
MAX_SUGGESTION_M = 30.0
"""Further than this from every keyframe, no sensor could confirm a pose. It is in another frame."""
MIN_SOLE_INLIERS = 40
"""Twice what a closure needs, since neither odometry nor another view supports this one."""
MAX_SOLE_SIGMA_M = SUGGESTION_M / 3
"""A vaguer pose may lie at another place, and the robot would drive on it before the next view."""
RIVAL_SHARE = 0.3
"""Of the chosen place's matches. With as many, another place is a rival even if it gave no pose,
since the map may lack the parallax to give one there."""
UNRIVALLED = Appearance(lead_nats=ENOUGH_NATS, view_nats=0.0)
"""Such a closure leads by just enough, so that odometry or a stronger cluster can overrule it."""
SAME_WAY_RAD = np.radians(60)
"""How far parallax can mislead a heading that is read from matched rays alone."""


def sole_place(
    candidates: Sequence[Candidate], graph: FactorGraph, reach_m: float
) -> Closure | None:
    """The closure that places the view, if no other place explains it too.

    `reach_m` is the distance within which two keyframes may show the same place.
    """
    sure = [each for each in candidates if each.closure and _is_well_measured(each.closure)]
    if (best := _surest(sure, graph)) is None:
        return None
    there = graph.map_from_query(best)
    matches = max(candidate.distinct_matches for candidate in candidates if candidate.closure)
    rival_matches = RIVAL_SHARE * matches or MIN_SOLE_INLIERS  # None if the laser alone found it.
    for candidate in candidates:
        is_placed = graph.components.is_anchored(candidate.match)
        if closure := candidate.closure:
            if not (is_placed and agrees(closure, there, graph)):
                return None
        elif candidate.distinct_matches >= rival_matches and not (
            is_placed and _may_show(candidate, there, graph, reach_m)
        ):
            return None
    return replace(best, measured=UNRIVALLED)


def check_suggestion(map_from_base: Pose, placed: Pose) -> None:
    """`placed` are the poses of the keyframes that are in the map's frame."""
    if not np.isfinite(map_from_base).all():
        raise CatslamError("the suggested pose is not finite; give it again")
    # The largest coordinate, since the squares of absurd ones overflow.
    gaps_m = np.abs(placed[:, :3, 3] - map_from_base[:3, 3]).max(axis=1)
    if len(gaps_m) and gaps_m.min() > MAX_SUGGESTION_M:
        raise CatslamError(
            f"the suggested pose is ignored, since it is {gaps_m.min():.3g} m from the nearest "
            "keyframe; give it in the map's frame, near where the robot has driven"
        )


def suggested_place(
    query: KeyframeIndex, map_from_base: Pose, candidates: Sequence[Candidate], graph: FactorGraph
) -> Closure | None:
    """The closure that puts a keyframe at a suggested pose. None if the map has no metric part.

    If the view is recognised about there, that closure is the more exact, whatever its rivals.
    """
    near = [
        candidate
        for candidate in candidates
        if candidate.closure
        and candidate.match in graph
        and (candidate.is_near_suggestion or agrees(candidate.closure, map_from_base, graph))
    ]
    if seen := _surest(near, graph):
        return replace(seen, measured=UNRIVALLED)
    indices, distances_m, _ = graph.around(map_from_base)
    match = next(
        filter(graph.components.is_anchored, indices[np.argsort(distances_m)].tolist()), None
    )
    if match is None:
        return None
    covariance = np.diag([SUGGESTION_M] * 3 + [SUGGESTION_RAD] * 3) ** 2
    offset = invert(graph.map_from_base(match)) @ map_from_base
    turned = bool(offset[0, 0] < 0)
    return Closure(query, match, 0.0, turned, "given", 0, True, offset, covariance, UNRIVALLED)


def _surest(candidates: Sequence[Candidate], graph: FactorGraph) -> Closure | None:
    closures = (
        closure
        for candidate in candidates
        if (closure := candidate.closure) and closure.metric and closure.inliers >= MIN_SOLE_INLIERS
        if graph.components.is_anchored(closure.match)
    )
    return min(closures, key=_sigma_m, default=None)


def _is_well_measured(closure: Closure) -> bool:
    variances = closure.covariance.diagonal()
    # A planar laser measures no tilt, and needs none.
    sigma_rad = np.sqrt(variances[5] if closure.method == "icp" else variances[3:].sum())
    is_sure = _sigma_m(closure) <= MAX_SOLE_SIGMA_M and sigma_rad <= MAX_TURN_SIGMA_RAD
    return bool(is_sure and (closure.measured or Appearance()).view_nats >= FULL_VIEW_NATS)


def agrees(closure: Closure, map_from_base: Pose, graph: FactorGraph) -> bool:
    gap = invert(map_from_base) @ graph.map_from_query(closure)
    return distance_m(gap) <= SUGGESTION_M + _sigma_m(closure) and angle_rad(gap) <= SUGGESTION_RAD


def _may_show(
    candidate: Candidate, map_from_base: Pose, graph: FactorGraph, reach_m: float
) -> bool:
    """Whether a candidate that gave no pose may be just another view of that place."""
    offset = invert(graph.map_from_base(candidate.match)) @ map_from_base
    is_aligned = np.cos(yaw_rad(offset) - candidate.yaw_rad) > np.cos(SAME_WAY_RAD)
    return bool(is_aligned and distance_m(offset) <= reach_m)


def _sigma_m(closure: Closure) -> float:
    return float(np.sqrt(np.trace(closure.covariance[:2, :2])))
