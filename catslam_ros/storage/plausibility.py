"""Finds damage in rows that have no checksum: those of formats 1 and 2, and some salvaged ones.

It refuses only values that no release can have written, so a small change goes unnoticed.
"""

import json
from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.edge import is_positive_definite
from catslam_ros.graph.checks import are_valid
from catslam_ros.records.closures import Method
from catslam_ros.records.keyframes import MotionSource, UnaryFactor
from catslam_ros.storage import keyframe_rows
from catslam_ros.storage.checksums import Row
from catslam_ros.storage.database import Database
from catslam_ros.storage.map_schema import POSE_COLUMNS, rig_from_json

MAX_DISTANCE_M = 1e9
MAX_ROTATION_ERROR = 1e-2
MAX_ASYMMETRY = 1e-3
"""Of a correlation. A Cholesky factorisation reads only one triangle, so it would not notice."""


def is_plausible(db: Database, table: str, row: Row) -> bool:
    try:
        with np.errstate(all="ignore"):
            row = db.decoded(table, row)
            named = zip(db.tables[table].columns, row, strict=True)
            tested = (_TESTS[name](v) for name, v in named if name in _TESTS and v is not None)
            return all(tested) and _fits_together(table, row)
    except (AttributeError, KeyError, TypeError, ValueError):
        return False


def fits_rig(db: Database, view: Row) -> bool:
    """Whether the view's rig is there, and has every camera that its features name."""
    rig = db.find("rigs", view[1])
    return rig is not None and set(view[4]) <= set(range(len(rig_from_json(rig[1]))))


def _fits_together(table: str, row: Row) -> bool:
    match table:
        case "meta" if row[0] == "cursor":
            last = keyframe_rows.last_keyframe_of(row)
            numbers = last.index, last.session, last.stamp_ns
            given = [pose for pose in (last.odom_from_base, last.unmended) if pose is not None]
            return all(map(_is_integer, numbers)) and all(map(_is_pose, given))
        case "meta":
            return isinstance(json.loads(row[1]), dict if row[0] == "config" else str)
        case "rigs":
            rig_from_json(row[1])
        case "keyframes" if edge := keyframe_rows.edge_of(row):
            is_whole = edge.parent is not None and edge.covariance is not None
            return is_whole and (row[3] != "metric" or _is_covariance(edge.covariance))
        case "views":
            keyframe_rows.features_of(row)
        case "landmarks":
            keyframe_rows.landmarks_of(row)
        case "clouds" | "stereo_clouds" | "revisit_clouds":
            keyframe_rows.cloud_of(row)
        case "patches":
            keyframe_rows.patches_of(row)
        case "geo_poses":
            keyframe_rows.geo_pose_of(row)
        case "factors":
            return row[2] in ("position", "gravity") and are_valid([UnaryFactor(*row[2:])])
        case "closures":
            # The graph refuses one that is not positive definite, if its keyframes are metric.
            covariance = keyframe_rows.closure_of(row).covariance
            return _is_covariance(covariance) or not is_positive_definite(covariance)
    return True


def _is_integer(value: object) -> bool:
    return isinstance(value, int)


def _is_covariance(matrix: Array) -> bool:
    sigmas = np.sqrt(matrix.diagonal())
    is_symmetric = (np.abs(matrix - matrix.T) < MAX_ASYMMETRY * np.outer(sigmas, sigmas)).all()
    return bool(is_symmetric) and _is_near(sigmas) and is_positive_definite(matrix)


def _is_near(points: Array) -> bool:
    return bool(np.abs(points).max(initial=0) < MAX_DISTANCE_M)


def _is_pose(pose: Array) -> bool:
    rotation = pose[:, :3]  # With the zeros below it.
    error = np.abs(rotation.T @ rotation - np.eye(3)).max() + abs(pose[3, 3] - 1)
    return bool(error < MAX_ROTATION_ERROR) and _is_near(pose)


_TESTS: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(POSE_COLUMNS, _is_pose),
    **dict.fromkeys(("pixels", "points", "origins", "eyes", "rolls_deg"), _is_near),
    **dict.fromkeys(("id", "session", "stamp_ns", "parent", "query", "match"), _is_integer),
    "inliers": _is_integer,
    "motion": get_args(MotionSource).__contains__,
    "method": get_args(Method).__contains__,
    "words": lambda words: bool(np.all(words[1:] > words[:-1])),
    "motion_covariance": lambda matrix: bool(np.isfinite(matrix).all()),
}
"""Of single values, by the name of their column in any table."""
