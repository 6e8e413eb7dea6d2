"""Keyframes and closures with plain defaults, so that a test names only what matters to it.

Keywords override any field of the record.
"""

import numpy as np

from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary


def make_keyframe(index=0, odom_from_base=None, **fields):
    """A metric keyframe that saw nothing. It is at the origin, and its stamp is its index."""
    pose = np.eye(4) if odom_from_base is None else odom_from_base
    return Keyframe(index=index, odom_from_base=pose, **{"stamp_ns": index} | fields)


def make_summary(index=0, odom_from_base=None, **fields):
    """What a map keeps of that keyframe. It has no edge, and lies where the odometry put it."""
    pose = np.eye(4) if odom_from_base is None else odom_from_base
    defaults = {
        "session": 0,
        "stamp_ns": index,
        "motion": "metric",
        "map_from_base": pose,
        "odometry_edge": None,
        "words": np.zeros(0, np.uint16),
    }
    return KeyframeSummary(index=index, odom_from_base=pose, **defaults | fields)


def make_closure(query, match, match_from_query=None, covariance=None, **fields):
    """A confident metric closure. Its two ends are at one pose, with unit covariance."""
    defaults = {"log_odds": 9.0, "reversed": False, "method": "pnp", "inliers": 50, "metric": True}
    return Closure(
        query=query,
        match=match,
        match_from_query=np.eye(4) if match_from_query is None else match_from_query,
        covariance=np.eye(6) if covariance is None else covariance,
        **defaults | fields,
    )
