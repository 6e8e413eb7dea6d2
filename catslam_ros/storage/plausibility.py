"""Finds damage in rows that have no checksum: those of formats 1 and 2, and some salvaged ones.

It refuses only values that no release can have written, so a small change goes unnoticed.
"""

import json
from typing import get_args

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.edge import is_positive_definite
from catslam_ros.graph.checks import are_valid, check_saved
from catslam_ros.records.closures import Method
from catslam_ros.records.keyframes import MotionSource
from catslam_ros.storage import keyframe_rows
from catslam_ros.storage.checksums import Row
from catslam_ros.storage.database import Database
from catslam_ros.storage.map_schema import rig_from_json, unpack

MAX_DISTANCE_M = 1e9
MAX_ROTATION_ERROR = 1e-2
MAX_ASYMMETRY = 1e-3
"""Of a correlation. A Cholesky factorisation reads only one triangle, so it would not notice."""
_IDENTITY = np.eye(3)


def check_plausible(db: Database) -> None:
    with db.snapshot():
        for table, layout in db.tables.items():
            for key, row in db.scan(table):
                if not is_plausible(table, row) or (table == "views" and not fits_rig(db, row)):
                    raise ValueError(f"`{table}` has impossible values at {layout.describe(key)}")
        places, closures = list(keyframe_rows.get_places(db)), keyframe_rows.get_closures(db, True)
        try:
            check_saved(places, closures)
        except CatslamError as error:
            raise ValueError(str(error).partition(";")[0]) from None


def is_plausible(table: str, row: Row) -> bool:
    try:
        with np.errstate(all="ignore"):
            return _is_plausible(table, row)
    except (AttributeError, KeyError, TypeError, ValueError):
        return False


def fits_rig(db: Database, view: Row) -> bool:
    """Whether the view's rig is there, and has every camera that its features name."""
    rig = db.find("rigs", view[1])
    return rig is not None and set(view[4]) <= set(range(len(rig_from_json(rig[1]))))


def _is_plausible(table: str, row: Row) -> bool:
    match table:
        case "meta" if row[0] == "cursor":
            cursor = keyframe_rows.cursor_of(row)
            numbers = cursor.index, cursor.session, cursor.stamp_ns
            return _are_integers(*numbers) and _is_pose(cursor.odom_from_base)
        case "meta":
            return isinstance(json.loads(row[1]), dict if row[0] == "config" else str)
        case "rigs":
            rig_from_json(row[1])
        case "keyframes":
            place = keyframe_rows.place_of(row, row[4])
            edge = place.odometry_edge
            return (
                _are_integers(place.session, place.stamp_ns, edge.parent if edge else 0)
                and place.motion in get_args(MotionSource)
                and _is_pose(place.odom_from_base)
                and bool(np.all(place.words[1:] > place.words[:-1]))
                and (not edge or _is_pose(edge.parent_from_base))
                and (not edge or place.motion != "metric" or _is_covariance(edge.covariance))
            )
        case "poses" | "revisits":
            return _are_integers(*row[:-1]) and _is_pose(unpack(row[-1], "<f8", 4, 4))
        case "views":
            measured = row[2] is None or _is_finite(unpack(row[2], "<f8", 6, 6))
            return measured and _is_near(keyframe_rows.features_of(row).pixels)
        case "landmarks":
            marks = keyframe_rows.landmarks_of(row)
            return _is_near(marks.points) and _is_near(marks.camera_centres)
        case "clouds" | "stereo_clouds" | "revisit_clouds":
            cloud = keyframe_rows.cloud_of(row)
            return _is_near(cloud.points) and _is_near(cloud.origins)
        case "patches":
            keyframe_rows.patches_of(row)
        case "factors":
            return row[2] in ("position", "gravity") and are_valid([keyframe_rows.factor_of(row)])
        case "closures":
            closure = keyframe_rows.closure_of(row)
            return (
                _are_integers(closure.query, closure.match, closure.inliers)
                and closure.method in get_args(Method)
                and _is_pose(closure.match_from_query)
                # The graph refuses any other, unless its keyframes are not metric.
                and (
                    _is_covariance(closure.covariance)
                    or not is_positive_definite(closure.covariance)
                )
            )
    return True


def _are_integers(*values: object) -> bool:
    return all(isinstance(value, int) for value in values)


def _is_finite(values: Array) -> bool:
    return bool(np.isfinite(values).all())


def _is_covariance(matrix: Array) -> bool:
    sigmas = np.sqrt(matrix.diagonal())
    is_symmetric = (np.abs(matrix - matrix.T) < MAX_ASYMMETRY * np.outer(sigmas, sigmas)).all()
    return bool(is_symmetric) and _is_near(sigmas) and is_positive_definite(matrix)


def _is_near(points: Array) -> bool:
    return bool(np.abs(points).max(initial=0) < MAX_DISTANCE_M)


def _is_pose(pose: Array) -> bool:
    rotation = pose[:, :3]  # With the zeros below it.
    error = np.abs(rotation.T @ rotation - _IDENTITY).max() + abs(pose[3, 3] - 1)
    return bool(error < MAX_ROTATION_ERROR) and _is_near(pose)
