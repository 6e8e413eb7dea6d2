"""Tests that a match is a revisit, and not a place that is still in view behind or ahead."""

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.verification.keyframe_cache import Fetch, walk

RECENT_KEYFRAMES = 60
STRAIGHT_SHARE = 0.8
NEARBY_KEYFRAMES, STRIDE, NEARER_RATIO = 10, 5, 1.3
AWAY_RATIO = 0.5


def distinct_matches(first: Keyframe, second: Keyframe) -> int:
    return hamming.count_distinct(first.features.descriptors, second.features.descriptors)


def is_still_leaving(query: Keyframe, match: Keyframe, fetch: Fetch) -> bool:
    """Whether odometry shows that the robot has only driven on since the match."""
    if query.motion != "metric" or query.index - match.index > RECENT_KEYFRAMES:
        return False
    path = [match, *walk(match, 1, query.index - match.index, fetch)]
    positions = np.array([keyframe.odom_from_base[:3, 3] for keyframe in path])
    driven_m = np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()
    apart_m = poses.distance_m(query.odom_from_base - match.odom_from_base)
    return path[-1].index == query.index and bool(apart_m > STRAIGHT_SHARE * driven_m)


def fits_best_here(query: Keyframe, match: Keyframe, fetch: Fetch, now: int) -> bool:
    """Whether no nearby keyframe of either pass has clearly more distinct matches than `now`."""
    for side, direction, other in (query, -1, match), (match, -1, query), (match, 1, query):
        nearby = list(walk(side, direction, NEARBY_KEYFRAMES, fetch))[STRIDE - 1 :: STRIDE]
        if any(distinct_matches(near, other) > NEARER_RATIO * now for near in nearby):
            return False
    return True


def is_seen_again(query: Keyframe, match: Keyframe, fetch: Fetch) -> bool:
    """The revisit test without distances: the view was lost in between, and matches best here."""
    now = distinct_matches(query, match)
    if not fits_best_here(query, match, fetch, now):
        return False
    between = map(fetch, np.linspace(match.index, query.index, 5)[[2, 1, 3]].astype(int).tolist())
    return query.session != match.session or any(
        other is None or (other.features and distinct_matches(other, match) < AWAY_RATIO * now)
        for other in between
    )


def nearest_to(match_from_query: Pose, match: Keyframe, fetch: Fetch) -> int:
    """The keyframe of the match's pass that lies nearest to where the query was measured to be."""
    there = match.odom_from_base @ match_from_query
    nearby = [match, *(k for way in (-1, 1) for k in walk(match, way, NEARBY_KEYFRAMES, fetch))]
    return min(nearby, key=lambda other: poses.distance_m(other.odom_from_base - there)).index
