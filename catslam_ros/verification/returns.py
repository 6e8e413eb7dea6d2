"""A closure is a return. A place that is only still in view, behind or ahead, is none."""

from itertools import pairwise

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.geometry import poses
from catslam_ros.records import Keyframe
from catslam_ros.verification.keyframe_cache import Fetch, walk

DISTINCT_RATIO = 0.7
RECENT_KEYFRAMES = 60
STRAIGHT_SHARE = 0.8
PASSED_KEYFRAMES, PASSED_RATIO = 5, 1.3
AWAY_RATIO = 0.5


def distinct_matches(first: Keyframe, second: Keyframe) -> int:
    rows, _ = hamming.match(first.features.descriptors, second.features.descriptors, DISTINCT_RATIO)
    return len(rows)


def is_still_leaving(query: Keyframe, match: Keyframe, fetch: Fetch) -> bool:
    """Whether odometry shows that the robot has only driven on since the match."""
    if query.motion != "metric" or query.index - match.index > RECENT_KEYFRAMES:
        return False
    path = [match, *walk(match, 1, query.index - match.index, fetch)]
    driven_m = sum(_apart_m(*pair) for pair in pairwise(path))
    return path[-1].index == query.index and _apart_m(match, query) > STRAIGHT_SHARE * driven_m


def is_seen_again(query: Keyframe, match: Keyframe, fetch: Fetch) -> bool:
    """With no distance to go by: the match's view was lost in between, and is not fading now."""
    now = distinct_matches(query, match)
    earlier = list(walk(query, -1, PASSED_KEYFRAMES, fetch))
    if (
        len(earlier) == PASSED_KEYFRAMES
        and distinct_matches(earlier[-1], match) > PASSED_RATIO * now
    ):
        return False
    between = map(fetch, np.linspace(match.index, query.index, 5)[[2, 1, 3]].astype(int).tolist())
    return query.session != match.session or any(
        other is None or distinct_matches(other, match) < AWAY_RATIO * now for other in between
    )


def _apart_m(first: Keyframe, second: Keyframe) -> float:
    return poses.distance_m(first.odom_from_base - second.odom_from_base)
