"""Keyframes and closures as rows, for the map and the drive log alike."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import astuple

import numpy as np

from catslam_ros.appearance.patches import MODEL_IDENTITY, SUMMARY_SIZE, TOKEN_WIDTH
from catslam_ros.geometry.camera import Rig
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import (
    Features,
    Keyframe,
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
from catslam_ros.storage.map_schema import pack, rig_from_json, rig_to_json, unpack


def put_keyframe(db: Database, keyframe: Keyframe, result: KeyframeResult) -> None:
    index, features, edge = keyframe.index, keyframe.features, result.odometry_edge
    measured = keyframe.motion_covariance
    db.put(
        "keyframes", index, keyframe.session, keyframe.stamp_ns, keyframe.motion,
        pack(keyframe.odom_from_base), *edge_columns(edge).values(), pack(keyframe.words, "<u2"),
    )  # fmt: skip
    db.put("poses", index, pack(result.map_from_base))
    db.put(
        "views", index, rig_id(db, keyframe.rig),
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
    put_factors(db, index, keyframe.factors)


def put_factors(db: Database, index: int, factors: Sequence[UnaryFactor]) -> None:
    for number, factor in enumerate(factors):
        values = factor.in_base, factor.in_map, factor.information
        db.put("factors", index, number, factor.kind, *map(pack, values))


def edge_columns(edge: OdometryEdge | None) -> dict[str, object]:
    values = edge and (edge.parent, pack(edge.parent_from_base), pack(edge.covariance))
    return dict(
        zip(("parent", "parent_from_base", "covariance"), values or [None] * 3, strict=True)
    )


def rig_id(db: Database, rig: Rig) -> int:
    cameras = rig_to_json(rig)
    if known := db.get("rigs", "WHERE cameras = ?", cameras):
        return int(known[0][0])
    number: int = db.rows("SELECT ifnull(max(id), 0) + 1 FROM rigs")[0][0]
    db.put("rigs", number, cameras)
    return number


def put_patches(db: Database, index: int, patches: Patches) -> None:
    if not db.find("meta", "model"):
        db.put("meta", "model", json.dumps(MODEL_IDENTITY))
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
    """Each keyframe has only its latest."""
    edge = revisit.nearest
    if db.get("revisits", "WHERE keyframe = ? AND id > ?", edge.parent, revisit.index):
        return
    delete_revisits(db, "WHERE id = ?", revisit.index)
    db.put("revisits", edge.parent, revisit.index, pack(edge.parent_from_base))
    put_cloud(db, edge.parent, revisit.cloud, "revisit_clouds")


def delete_revisits(db: Database, clause: str, *values: object) -> None:
    for parent, *_ in db.get("revisits", clause, *values):
        db.delete("revisits", parent)
        db.delete("revisit_clouds", parent)


def put_closure(db: Database, closure: Closure, accepted: bool) -> None:
    db.put(
        "closures", closure.query, closure.match, closure.log_odds, closure.reversed,
        closure.method, closure.inliers, closure.metric, pack(closure.match_from_query),
        pack(closure.covariance), accepted,
    )  # fmt: skip


def put_cursor(db: Database, cursor: LastKeyframe) -> None:
    pose, serial = cursor.odom_from_base.ravel().tolist(), astuple(cursor.serial)
    saved = [cursor.index, cursor.session, cursor.stamp_ns, pose, serial]
    db.put("meta", "cursor", json.dumps(saved))


def cursor_of(row: Row) -> LastKeyframe:
    index, session, stamp_ns, pose, serial = json.loads(row[1])
    return LastKeyframe(index, session, stamp_ns, np.reshape(pose, (4, 4)), Serial(*serial), False)


def get_revisits(db: Database, after: int, limit: int) -> Iterator[Revisit]:
    """By rising index. Their covariances are not stored."""
    while limit:
        with db.snapshot():  # So that the cloud is not replaced between the two reads.
            if not (rows := db.get("revisits", "WHERE id > ? ORDER BY id LIMIT 1", after)):
                return
            parent, after, pose = rows[0]
            edge = OdometryEdge(parent, unpack(pose, "<f8", 4, 4), np.zeros((6, 6)))
            cloud = cloud_of(_required(db, "revisit_clouds", parent))
        limit -= 1
        yield Revisit(after, edge, cloud)


def get_keyframe(db: Database, index: int) -> Keyframe | None:
    with db.snapshot():
        if not (row := db.find("keyframes", index)):
            return None
        _, session, stamp_ns, motion, pose, *_, words = row
        _, rig, measured, *_, thumbnail = view = _required(db, "views", index)
        landmarks = db.find("landmarks", index)
        return Keyframe(
            index=row[0],
            stamp_ns=stamp_ns,
            odom_from_base=unpack(pose, "<f8", 4, 4),
            motion=motion,
            words=unpack(words, "<u2", -1),
            features=features_of(view),
            rig=rig_from_json(_required(db, "rigs", rig)[1]),
            thumbnail=thumbnail,
            session=session,
            motion_covariance=measured and unpack(measured, "<f8", 6, 6),
            landmarks=landmarks_of(landmarks) if landmarks else None,
            cloud=get_cloud(db, index),
            patches=get_patches(db, index),
            factors=tuple(map(factor_of, db.get("factors", "WHERE keyframe = ?", index))),
        )


def get_patches(db: Database, index: int) -> Patches | None:
    with db.reading():
        return patches_of(row) if (row := db.find("patches", index)) else None


def get_cloud(db: Database, index: int, table: str = "clouds") -> Cloud | None:
    with db.reading():
        return cloud_of(row) if (row := db.find(table, index)) else None


def get_places(db: Database, after: int = -1, limit: int = -1) -> Iterator[KeyframeSummary]:
    with db.snapshot():
        rows = db.get("keyframes", "WHERE id > ? ORDER BY id LIMIT ?", after, limit)
        span = "WHERE keyframe > ? AND keyframe <= ?", after, rows[-1][0] if rows else after
        poses = {row[0]: row for row in db.get("poses", *span)}
        summaries = {row[0]: row[1] for _, row in db.scan("patches", *span)}
        factors = defaultdict(list)
        for row in db.get("factors", *span):
            factors[row[0]].append(factor_of(row))
        places = []
        for row in rows:
            _, pose = poses.get(row[0]) or _required(db, "poses", row[0])
            places.append(place_of(row, pose, summaries.get(row[0]), factors.get(row[0], ())))
    return iter(places)


def get_closures(db: Database, accepted: bool) -> list[Closure]:
    rows = db.get("closures", "ORDER BY query, match")
    with db.reading():
        return [closure_of(row) for row in rows if row[-1] == accepted]


def _required(db: Database, table: str, key: int) -> Row:
    if not (row := db.find(table, key)):
        raise ValueError(f"`{table}` has lost the row with {db.tables[table].describe((key,))}")
    return row


def place_of(
    row: Row,
    map_from_base: bytes,
    summary: bytes | None = None,
    factors: Sequence[UnaryFactor] = (),
) -> KeyframeSummary:
    index, session, stamp_ns, motion, odom, parent, step, covariance, words = row
    edge = step and OdometryEdge(parent, unpack(step, "<f8", 4, 4), unpack(covariance, "<f8", 6, 6))
    return KeyframeSummary(
        index, session, stamp_ns, motion, unpack(odom, "<f8", 4, 4),
        unpack(map_from_base, "<f8", 4, 4), edge, unpack(words, "<u2", -1),
        None if summary is None else unpack(summary, "i1", SUMMARY_SIZE), tuple(factors),
    )  # fmt: skip


def factor_of(row: Row) -> UnaryFactor:
    _, _, kind, in_base, in_map, information = row
    vectors = unpack(in_base, "<f8", 3), unpack(in_map, "<f8", 3)
    return UnaryFactor(kind, *vectors, unpack(information, "<f8", 3, 3))


def features_of(row: Row) -> Features:
    *_, pixels, cameras, descriptors, _ = row
    count = len(cameras)
    return Features(
        unpack(pixels, "<f4", count, 2),
        unpack(cameras, "u1", count),
        unpack(descriptors, "u1", count, 32),
    )


def patches_of(row: Row) -> Patches:
    index, summary, shapes, brightness, tokens = row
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


def landmarks_of(row: Row) -> Landmarks:
    _, points, descriptors, camera_centres, pixel_rad = row
    points = unpack(points, "<f4", -1, 3)
    descriptors = unpack(descriptors, "u1", len(points), 32)
    return Landmarks(points, descriptors, unpack(camera_centres, "<f8", 2, 3), float(pixel_rad))


def cloud_of(row: Row) -> Cloud:
    index, points, reflectance, origins, rows, colours = row
    count = len(rows)
    cloud = Cloud(
        unpack(points, "<f4", count, 3),
        unpack(reflectance, "<f4", count if reflectance else 0),
        unpack(origins, "<f4", -1, 3),
        unpack(rows, "u1", count),
        unpack(colours, "u1", count if colours else 0, 4),
    )
    finite = np.isfinite(cloud.points).all() and np.isfinite(cloud.origins).all()
    if not finite or (cloud.origin_rows >= len(cloud.origins)).any():
        raise ValueError(f"the cloud of keyframe {index} is not whole")
    return cloud


def closure_of(row: Row) -> Closure:
    query, match, odds, turned, method, inliers, metric, pose, covariance, _ = row
    return Closure(
        query, match, odds, bool(turned), method, inliers, bool(metric),
        unpack(pose, "<f8", 4, 4), unpack(covariance, "<f8", 6, 6),
    )  # fmt: skip
