"""Reads a map file, and never changes it."""

import json
import sqlite3
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Rig
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records import Closure, Features, Hypothesis, Keyframe, Landmarks
from catslam_ros.storage import map_schema
from catslam_ros.storage.map_schema import unpack


def is_database(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"


class MapReader:
    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise CatslamError(f"there is no map file {path}; check the path")
        self._db = sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)
        self._rows("PRAGMA trusted_schema = OFF")
        if self._rows("PRAGMA application_id")[0][0] != map_schema.APPLICATION_ID:
            raise CatslamError(f"{path} is not a map; give a map.catslam that `catslam run` wrote")
        self.version = self._rows("PRAGMA user_version")[0][0]
        if self.version > map_schema.VERSION:
            raise CatslamError(
                f"{path} is a version {self.version} map, and this release reads up to "
                f"{map_schema.VERSION}; upgrade catslam_ros"
            )
        meta = dict(self._rows("SELECT key, value FROM meta"))
        self.vocabulary_identity: str = meta["vocabulary"]
        self.settings: dict[str, Any] = json.loads(meta["config"])

    def close(self) -> None:
        self._db.close()

    @cached_property
    def stamps_ns(self) -> Array:
        """Of every keyframe."""
        return np.array(self._column("stamp_ns", "keyframes"), np.int64)

    @cached_property
    def sessions(self) -> Array:
        return np.array(self._column("session", "keyframes"), np.int64)

    @cached_property
    def metric(self) -> bool:
        """Whether the poses are in metres, and so make a trajectory."""
        return set(self._column("motion", "keyframes")) == {"metric"}

    @cached_property
    def odom_from_keyframes(self) -> Pose:
        return _poses(self._column("odom_from_base", "keyframes"))

    @cached_property
    def map_from_keyframes(self) -> Pose:
        return _poses(self._column("map_from_base", "poses"))

    def frames(self) -> tuple[Array, Pose, Pose]:
        """The stamp, `odom_from_base` and `map_from_base` of every frame."""
        odom_from_base = _poses(self._column("odom_from_base", "frames"))
        map_from_odom = self.map_from_keyframes @ poses.invert(self.odom_from_keyframes)
        anchors = np.array(self._column("keyframe", "frames"), int)
        stamps_ns = np.array(self._column("stamp_ns", "frames"), np.int64)
        return stamps_ns, odom_from_base, map_from_odom[anchors] @ odom_from_base

    def hypotheses(self) -> list[Hypothesis]:
        rows = self._rows("SELECT query, position, log_odds, reversed FROM hypotheses ORDER BY 1")
        return [Hypothesis(query, at, odds, bool(turned)) for query, at, odds, turned in rows]

    def closures(self, accepted: bool = True) -> list[Closure]:
        """Those that stand, or else those that were verified but refused or withdrawn."""
        rows = self._rows(
            "SELECT query, match, log_odds, reversed, method, inliers, metric, match_from_query, "
            "covariance FROM closures WHERE accepted = ? ORDER BY 1, 2",
            accepted,
        )
        return [
            Closure(
                query, match, odds, bool(turned), method, inliers, bool(metric),
                unpack(pose, "<f8", 4, 4), unpack(covariance, "<f8", 6, 6),
            )
            for query, match, odds, turned, method, inliers, metric, pose, covariance in rows
        ]  # fmt: skip

    def keyframe(self, index: int) -> Keyframe:
        session, stamp_ns, motion, pose, covariance, words, rig, *seen, thumbnail = self._rows(
            "SELECT session, stamp_ns, motion, odom_from_base, motion_covariance, words, rig, "
            "pixels, cameras, descriptors, thumbnail FROM keyframes JOIN views ON id = keyframe "
            "WHERE id = ?",
            int(index),
        )[0]
        features = Features(
            unpack(seen[0], "<f4", -1, 2), unpack(seen[1], "u1", -1), unpack(seen[2], "u1", -1, 32)
        )
        return Keyframe(
            index=int(index),
            stamp_ns=stamp_ns,
            odom_from_base=unpack(pose, "<f8", 4, 4),
            motion=motion,
            words=unpack(words, "<u2", -1),
            features=features,
            rig=self._rigs[rig],
            thumbnail=thumbnail,
            session=session,
            motion_covariance=covariance and unpack(covariance, "<f8", 6, 6),
            landmarks=self._landmarks(int(index)),
            cloud=self._cloud(int(index)),
        )

    def _landmarks(self, index: int) -> Landmarks | None:
        for _, points, descriptors, eyes, pixel_rad in self._rows(
            "SELECT * FROM landmarks WHERE keyframe = ?", index
        ):
            return Landmarks(
                unpack(points, "<f4", -1, 3), unpack(descriptors, "u1", -1, 32),
                unpack(eyes, "<f8", 2, 3), pixel_rad,
            )  # fmt: skip
        return None

    def _cloud(self, index: int) -> Cloud | None:
        for _, points, reflectance, origins, rows in self._rows(
            "SELECT * FROM clouds WHERE keyframe = ?", index
        ):
            return Cloud(
                unpack(points, "<f4", -1, 3), unpack(reflectance, "<f4", -1),
                unpack(origins, "<f4", -1, 3), unpack(rows, "u1", -1),
            )  # fmt: skip
        return None

    @cached_property
    def _rigs(self) -> dict[int, Rig]:
        rows = self._rows("SELECT id, cameras FROM rigs")
        return {number: map_schema.rig_from_json(text) for number, text in rows}

    def _column(self, column: str, table: str) -> list[Any]:
        return [row[0] for row in self._rows(f"SELECT {column} FROM {table} ORDER BY rowid")]

    def _rows(self, query: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise CatslamError(
                f"{self.path} is damaged or is not a map ({error}); use another copy"
            ) from None


def _poses(blobs: list[bytes]) -> Pose:
    return unpack(b"".join(blobs), "<f8", -1, 4, 4)
