"""Keyframes and closures as rows, for the map and the drive log alike.

The functions named `..._of` take a row that `Database.read` has decoded.
"""

import json
import math
from collections.abc import Mapping, Sequence, Sized
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from catslam_ros.appearance.patches import MODEL_IDENTITY
from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.camera import Rig
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import (
    Features,
    GeoPose,
    Keyframe,
    KeyframeIndex,
    KeyframeSummary,
    Landmarks,
    OdometryEdge,
    Patches,
    Revisit,
    UnaryFactor,
)
from catslam_ros.records.stages import KeyframeResult, LastKeyframe, Serial
from catslam_ros.storage.checksums import Row
from catslam_ros.storage.database import Database
from catslam_ros.storage.map_schema import rig_to_json


def put_keyframe(db: Database, keyframe: Keyframe, result: KeyframeResult) -> None:
    index = keyframe.index
    features = keyframe.features
    db.put(
        "keyframes", index, keyframe.session, keyframe.stamp_ns, keyframe.motion,
        keyframe.odom_from_base, *edge_columns(result.odometry_edge).values(), keyframe.words,
    )  # fmt: skip
    db.put("poses", index, result.map_from_base)
    db.put(
        "views", index, rig_id(db, keyframe.rig), keyframe.motion_covariance,
        features.pixels, features.cameras, features.descriptors, keyframe.thumbnail,
    )  # fmt: skip
    if marks := keyframe.landmarks:
        values = marks.points, marks.descriptors, marks.camera_centres, marks.pixel_rad
        db.put("landmarks", index, *values)
    if cloud := keyframe.cloud:
        put_cloud(db, "clouds", index, cloud)
    if patches := keyframe.patches:
        put_patches(db, index, patches)
    if keyframe.rolls_deg:
        db.put("rolls", index, keyframe.rolls_deg)
    put_factors(db, index, keyframe.factors)


def edge_columns(edge: OdometryEdge | None) -> dict[str, object]:
    return {
        name: getattr(edge, name, None) for name in ("parent", "parent_from_base", "covariance")
    }


def rig_id(db: Database, rig: Rig) -> int:
    cameras = rig_to_json(rig)
    if known := db.get("rigs", "WHERE cameras = ?", cameras):
        return int(known[0][0])
    number: int = db.rows("SELECT ifnull(max(id), 0) + 1 FROM rigs")[0][0]
    db.put("rigs", number, cameras)
    return number


def put_factors(db: Database, index: int, factors: Sequence[UnaryFactor]) -> None:
    for number, factor in enumerate(factors):
        db.put("factors", index, number, *astuple(factor))


def put_geo_poses(db: Database, geo_poses: Mapping[KeyframeIndex, GeoPose | None]) -> None:
    """None removes one. SQLite has no NaN."""
    for index, each in geo_poses.items():
        if each is None:
            db.delete("geo_poses", index)
        else:
            values = (None if math.isnan(value) else value for value in vars(each).values())
            db.put("geo_poses", index, *values)


def put_patches(db: Database, index: int, patches: Patches) -> None:
    if not db.find("meta", "model"):
        db.put("meta", "model", json.dumps(MODEL_IDENTITY))
    db.put("patches", index, patches.summary, patches.grids, patches.brightness, patches.tokens)


def put_cloud(db: Database, table: str, index: int, cloud: Cloud) -> None:
    rays = cloud.origins, cloud.origin_rows
    db.put(table, index, cloud.points, cloud.reflectance, *rays, cloud.colours)
    if len(cloud.misses):
        db.put("misses", index, table, cloud.misses, cloud.miss_origin_rows)
    else:
        db.delete("misses", index, table)


def get_cloud(db: Database, table: str, index: int) -> Cloud | None:
    with db.snapshot():
        if not (row := db.find(table, index)):
            return None
        cloud = cloud_of(db.decoded(table, row))
        if not (row := db.find("misses", index, table)):
            return cloud
        *_, misses, origin_rows = db.decoded("misses", row)
        _check_lengths(index, len(misses), origin_rows)
        _check_rays(index, misses, cloud.origins, origin_rows)
        return replace(cloud, misses=misses, miss_origin_rows=origin_rows)


def put_revisit(db: Database, revisit: Revisit) -> None:
    """Each keyframe has only its latest."""
    edge = revisit.nearest
    if db.get("revisits", "WHERE keyframe = ? AND id > ?", edge.parent, revisit.index):
        return
    delete_revisits(db, "WHERE id = ?", revisit.index)
    db.put("revisits", edge.parent, revisit.index, edge.parent_from_base)
    put_cloud(db, "revisit_clouds", edge.parent, revisit.cloud)


def delete_revisits(db: Database, clause: str, *values: object) -> None:
    for parent, *_ in db.get("revisits", clause, *values):
        db.delete("revisits", parent)
        db.delete("revisit_clouds", parent)
        db.delete("misses", parent, "revisit_clouds")


def put_closure(db: Database, closure: Closure, accepted: bool) -> None:
    db.put(
        "closures", closure.query, closure.match, closure.log_odds, closure.reversed,
        closure.method, closure.inliers, closure.metric, closure.match_from_query,
        closure.covariance, accepted,
    )  # fmt: skip


def put_last_keyframe(db: Database, last: LastKeyframe) -> None:
    pose = last.odom_from_base.ravel().tolist()
    values = [last.index, last.session, last.stamp_ns, pose, astuple(last.serial)]
    if last.unmended is not None:
        values.append(last.unmended.ravel().tolist())
    db.put("meta", "cursor", json.dumps(values))


def last_keyframe_of(row: Row) -> LastKeyframe:
    index, session, stamp_ns, pose, serial, *more = json.loads(row[1])
    unmended = np.reshape(more, (4, 4)) if more else None
    when = index, session, stamp_ns
    return LastKeyframe(*when, np.reshape(pose, (4, 4)), Serial(*serial), False, unmended)


def edge_of(keyframe: Row) -> OdometryEdge | None:
    return None if keyframe[6] is None else OdometryEdge(*keyframe[5:8])


def summary_of(row: Row, map_from_base: Pose, *optional: Any) -> KeyframeSummary:
    index, session, stamp_ns, motion, odom_from_base, *_, words = row
    where = odom_from_base, map_from_base, edge_of(row)
    return KeyframeSummary(index, session, stamp_ns, motion, *where, words, *optional)


def geo_pose_of(row: Row) -> GeoPose:
    _, latitude, longitude, altitude_m, heading_rad, sigma_m, sigma_rad, is_planar = row
    is_place = abs(latitude) <= 90 and abs(longitude) <= 180 and math.isfinite(heading_rad)
    if not (is_place and 0 < sigma_m < math.inf and 0 < sigma_rad < math.inf):
        raise ValueError(f"keyframe {row[0]} is at no place on Earth")
    altitude_m = math.nan if altitude_m is None else float(altitude_m)
    return GeoPose(
        latitude, longitude, altitude_m, heading_rad, sigma_m, sigma_rad, bool(is_planar)
    )


def features_of(view: Row) -> Features:
    _check_lengths(view[0], len(view[3]), *view[4:6])
    return Features(*view[3:6])


def patches_of(row: Row) -> Patches:
    index, summary, grids, brightness, tokens = row
    if not (count := int(grids.prod(axis=1).sum())):
        raise ValueError(f"keyframe {index} has an empty grid of patches")
    _check_lengths(index, count, brightness, tokens)
    return Patches(tuple(map(tuple, grids.tolist())), tokens, brightness, summary)


def landmarks_of(row: Row) -> Landmarks:
    index, points, descriptors, camera_centres, pixel_rad = row
    _check_lengths(index, len(points), descriptors)
    return Landmarks(points, descriptors, camera_centres, float(pixel_rad))


def cloud_of(row: Row) -> Cloud:
    index = row[0]
    cloud = Cloud(*row[1:])
    optional = filter(len, (cloud.reflectance, cloud.colours))
    _check_lengths(index, len(cloud), cloud.origin_rows, *optional)
    _check_rays(index, cloud.points, cloud.origins, cloud.origin_rows)
    return cloud


def _check_rays(index: int, ends: Array, origins: Array, origin_rows: Array) -> None:
    is_finite = np.isfinite(ends).all() and np.isfinite(origins).all()
    if not is_finite or (origin_rows >= len(origins)).any():
        raise ValueError(f"the cloud of keyframe {index} is not whole")


def closure_of(row: Row) -> Closure:
    query, match, odds, turned, method, inliers, metric, pose, covariance, _ = row
    return Closure(
        query, match, odds, bool(turned), method, inliers, bool(metric), pose, covariance
    )


def _check_lengths(index: int, count: int, *arrays: Sized) -> None:
    if any(len(array) != count for array in arrays):
        raise ValueError(f"the arrays of keyframe {index} differ in length")
