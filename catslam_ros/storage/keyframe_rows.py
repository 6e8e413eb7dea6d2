"""Keyframes and closures as rows, for the map and the drive log alike."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from catslam_ros.appearance.patches import MODEL_IDENTITY, SUMMARY_SIZE, TOKEN_WIDTH
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records import (
    Closure,
    Features,
    Keyframe,
    KeyframeResult,
    Landmarks,
    OdometryEdge,
    Patches,
    Place,
    Revisit,
)
from catslam_ros.storage.database import Database
from catslam_ros.storage.map_schema import pack, rig_from_json, rig_to_json, unpack


def put_keyframe(db: Database, keyframe: Keyframe, result: KeyframeResult) -> None:
    index, features, edge = keyframe.index, keyframe.features, result.odometry_edge
    measured = keyframe.motion_covariance
    has_edge = (
        (edge.parent, pack(edge.parent_from_base), pack(edge.covariance)) if edge else (None,) * 3
    )
    db.put(
        "keyframes", index, keyframe.session, keyframe.stamp_ns, keyframe.motion,
        pack(keyframe.odom_from_base), *has_edge, pack(keyframe.words, "<u2"),
    )  # fmt: skip
    db.put("poses", index, pack(result.map_from_base))
    rig = rig_to_json(keyframe.rig)
    db.connection.execute("INSERT OR IGNORE INTO rigs (cameras) VALUES (?)", (rig,))
    db.put(
        "views", index, db.rows("SELECT id FROM rigs WHERE cameras = ?", rig)[0][0],
        None if measured is None else pack(measured), pack(features.pixels, "<f4"),
        pack(features.cameras, "u1"), pack(features.descriptors, "u1"), keyframe.thumbnail,
    )  # fmt: skip
    if marks := keyframe.landmarks:
        points, descriptors = pack(marks.points, "<f4"), pack(marks.descriptors, "u1")
        db.put("landmarks", index, points, descriptors, pack(marks.camera_centres), marks.pixel_rad)
    if cloud := keyframe.cloud:
        put_cloud(db, index, cloud)
    if patches := keyframe.patches:
        put_patches(db, index, patches)


def put_patches(db: Database, index: int, patches: Patches) -> None:
    db.connection.execute(
        "INSERT OR IGNORE INTO meta VALUES ('model', ?)", (json.dumps(MODEL_IDENTITY),)
    )
    db.put(
        "patches", index, pack(patches.summary, "i1"), pack(patches.grids, "u1"),
        pack(patches.brightness, "u1"), pack(patches.tokens, "i1"),
    )  # fmt: skip


def put_cloud(db: Database, index: int, cloud: Cloud, table: str = "clouds") -> None:
    db.put(
        table, index, pack(cloud.points, "<f4"), pack(cloud.reflectance, "<f4"),
        pack(cloud.origins, "<f4"), pack(cloud.origin_rows, "u1"), pack(cloud.colours, "u1"),
    )  # fmt: skip


def put_revisit(db: Database, revisit: Revisit) -> None:
    edge = revisit.nearest
    db.put("revisits", edge.parent, revisit.index, pack(edge.parent_from_base))
    put_cloud(db, edge.parent, revisit.cloud, "revisit_clouds")


def get_revisits(db: Database, after: int, limit: int) -> Iterator[Revisit]:
    """By rising index. Their covariances are not stored."""
    if not db.has_table("revisits"):
        return
    query = "SELECT * FROM revisits WHERE id > ? ORDER BY id LIMIT ?"
    with db.reading():
        # The open cursor holds one snapshot, so no cloud is replaced between the two reads.
        for parent, index, pose in db.connection.execute(query, (after, limit)):
            edge = OdometryEdge(parent, unpack(pose, "<f8", 4, 4), np.zeros((6, 6)))
            if cloud := get_cloud(db, parent, "revisit_clouds"):
                yield Revisit(index, edge, cloud)


def get_keyframe(db: Database, index: int) -> Keyframe | None:
    rows = db.rows(
        "SELECT session, stamp_ns, motion, odom_from_base, words, rigs.cameras, motion_covariance, "
        "pixels, views.cameras, descriptors, thumbnail FROM keyframes "
        "JOIN views ON keyframes.id = keyframe JOIN rigs ON rigs.id = rig WHERE keyframes.id = ?",
        index,
    )
    if not rows:
        return None
    session, stamp_ns, motion, pose, words, rig, measured, pixels, cameras, codes, jpeg = rows[0]
    with db.reading():
        count = len(cameras)
        return Keyframe(
            index=index,
            stamp_ns=stamp_ns,
            odom_from_base=unpack(pose, "<f8", 4, 4),
            motion=motion,
            words=unpack(words, "<u2", -1),
            features=Features(
                unpack(pixels, "<f4", count, 2),
                unpack(cameras, "u1", count),
                unpack(codes, "u1", count, 32),
            ),
            rig=rig_from_json(rig),
            thumbnail=jpeg,
            session=session,
            motion_covariance=measured and unpack(measured, "<f8", 6, 6),
            landmarks=_landmarks(db.rows("SELECT * FROM landmarks WHERE keyframe = ?", index)),
            cloud=get_cloud(db, index),
            patches=get_patches(db, index),
        )


def get_patches(db: Database, index: int) -> Patches | None:
    query = "SELECT * FROM patches WHERE keyframe = ?"
    rows = db.rows(query, index) if db.has_table("patches") else []
    for _, summary, shapes, brightness, tokens in rows:
        with db.reading():
            grids = tuple(map(tuple, unpack(shapes, "u1", -1, 2).tolist()))
            count = sum(height * width for height, width in grids)
            if not count:
                raise ValueError(f"keyframe {index} has an empty grid of patches")
            return Patches(
                grids,
                unpack(tokens, "i1", count, TOKEN_WIDTH),
                unpack(brightness, "u1", count),
                unpack(summary, "i1", SUMMARY_SIZE),
            )
    return None


def _landmarks(rows: list[Any]) -> Landmarks | None:
    for _, points, descriptors, camera_centres, pixel_rad in rows:
        points = unpack(points, "<f4", -1, 3)
        descriptors = unpack(descriptors, "u1", len(points), 32)
        return Landmarks(points, descriptors, unpack(camera_centres, "<f8", 2, 3), float(pixel_rad))
    return None


def get_cloud(db: Database, index: int, table: str = "clouds") -> Cloud | None:
    for _, points, reflectance, origins, rows, colours in db.rows(
        f"SELECT * FROM {table} WHERE keyframe = ?", index
    ):
        with db.reading():
            count = len(rows)
            cloud = Cloud(
                unpack(points, "<f4", count, 3),
                unpack(reflectance, "<f4", count if reflectance else 0),
                unpack(origins, "<f4", -1, 3),
                unpack(rows, "u1", count),
                unpack(colours, "u1", count if colours else 0, 4),
            )
            finite = np.isfinite(cloud.points).all() and np.isfinite(cloud.origins).all()
            if not finite or cloud.origin_rows.max() >= len(cloud.origins):
                raise ValueError(f"the cloud of keyframe {index} is not whole")
            return cloud
    return None


def get_places(db: Database, after: int = -1, limit: int = -1) -> Iterator[Place]:
    pooled = "(SELECT summary FROM patches WHERE keyframe = id)"
    query = (
        f"SELECT keyframes.*, map_from_base, {pooled if db.has_table('patches') else 'NULL'} "
        "FROM keyframes JOIN poses ON id = keyframe "
        "WHERE id > ? ORDER BY id LIMIT ?"
    )
    with db.reading():
        for *head, odom, parent, step, covariance, words, pose, summary in db.connection.execute(
            query, (after, limit)
        ):
            edge = step and OdometryEdge(
                parent, unpack(step, "<f8", 4, 4), unpack(covariance, "<f8", 6, 6)
            )
            index, session, stamp_ns, motion = head
            yield Place(
                index, session, stamp_ns, motion, unpack(odom, "<f8", 4, 4),
                unpack(pose, "<f8", 4, 4), edge, unpack(words, "<u2", -1),
                None if summary is None else unpack(summary, "i1", SUMMARY_SIZE),
            )  # fmt: skip


def put_closure(db: Database, closure: Closure, accepted: bool) -> None:
    db.put(
        "closures", closure.query, closure.match, closure.log_odds, closure.reversed,
        closure.method, closure.inliers, closure.metric, pack(closure.match_from_query),
        pack(closure.covariance), accepted,
    )  # fmt: skip


def get_closures(db: Database, accepted: bool) -> list[Closure]:
    rows = db.rows("SELECT * FROM closures WHERE accepted = ? ORDER BY query, match", accepted)
    with db.reading():
        return [
            Closure(
                query, match, odds, bool(turned), method, inliers, bool(metric),
                unpack(pose, "<f8", 4, 4), unpack(covariance, "<f8", 6, 6),
            )
            for query, match, odds, turned, method, inliers, metric, pose, covariance, _ in rows
        ]  # fmt: skip
