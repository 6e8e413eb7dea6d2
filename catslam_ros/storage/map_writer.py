"""Writes the map file as the robot drives."""

import json
import logging
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Rig
from catslam_ros.records import Keyframe, Outcome, Step
from catslam_ros.storage import map_schema
from catslam_ros.storage.map_schema import pack

log = logging.getLogger(__name__)


def set_aside(path: Path) -> None:
    """Make way for a new map without losing the one that is there."""
    if not path.exists():
        return
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
    spare = next(name for name in names if not name.exists())
    for suffix in ("-wal", "-shm", ""):  # After a crash, the log holds the last of the map.
        if (part := Path(f"{path}{suffix}")).exists():
            part.rename(f"{spare}{suffix}")
    log.warning("kept the earlier %s as %s", path, spare.name)


class MapWriter:
    def __init__(self, path: Path, config: Config, vocabulary_identity: str) -> None:
        self._path = path
        self._rigs: dict[Rig, int] = {}
        self._keyframe = 0
        with self._errors_named():
            set_aside(path)
            self._db = sqlite3.connect(path)
            self._db.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; BEGIN;"
                f"PRAGMA application_id = {map_schema.APPLICATION_ID};"
                f"PRAGMA user_version = {map_schema.VERSION}; {map_schema.TABLES}"
            )
            self._insert("meta", "vocabulary", vocabulary_identity)
            self._insert("meta", "config", json.dumps(config.flat()))
            self._db.commit()

    def add(self, step: Step, outcome: Outcome | None) -> None:
        """Each frame is one transaction, so a crash leaves the map whole."""
        with self._errors_named(), self._db:
            if step.keyframe and outcome:
                self._add_keyframe(step.keyframe, outcome.map_from_base)
                self._add_loop(step, outcome)
            self._insert("frames", self._keyframe, step.stamp_ns, pack(step.odom_from_base))

    def close(self, map_from_base: Pose) -> None:
        """Store the relaxed poses, and fold the log in so that the map is one file."""
        with self._errors_named():
            with self._db:
                rows = ((pack(pose), index) for index, pose in enumerate(map_from_base))
                self._db.executemany("UPDATE poses SET map_from_base = ? WHERE keyframe = ?", rows)
            self._db.execute("PRAGMA journal_mode = DELETE")
            self._db.close()

    def _add_keyframe(self, keyframe: Keyframe, map_from_base: Pose) -> None:
        if keyframe.rig not in self._rigs:
            self._rigs[keyframe.rig] = len(self._rigs)
            self._insert("rigs", self._rigs[keyframe.rig], map_schema.rig_to_json(keyframe.rig))
        self._keyframe, features = keyframe.index, keyframe.features
        covariance = keyframe.motion_covariance
        self._insert(
            "keyframes", keyframe.index, keyframe.session, keyframe.stamp_ns, keyframe.motion,
            pack(keyframe.odom_from_base), None if covariance is None else pack(covariance),
            pack(keyframe.words, "<u2"),
        )  # fmt: skip
        self._insert(
            "views", keyframe.index, self._rigs[keyframe.rig], pack(features.pixels, "<f4"),
            pack(features.cameras, "u1"), pack(features.descriptors, "u1"), keyframe.thumbnail,
        )  # fmt: skip
        if marks := keyframe.landmarks:
            self._insert(
                "landmarks", keyframe.index, pack(marks.points, "<f4"),
                pack(marks.descriptors, "u1"), pack(marks.eyes), marks.pixel_rad,
            )  # fmt: skip
        if cloud := keyframe.cloud:
            self._insert(
                "clouds", keyframe.index, pack(cloud.points, "<f4"), pack(cloud.reflectance, "<f4"),
                pack(cloud.origins, "<f4"), pack(cloud.origin_rows, "u1"),
            )  # fmt: skip
        self._insert("poses", keyframe.index, pack(map_from_base))

    def _add_loop(self, step: Step, outcome: Outcome) -> None:
        if guess := step.hypothesis:
            self._insert("hypotheses", guess.query, guess.position, guess.log_odds, guess.reversed)
        if closure := step.closure:
            self._insert(
                "closures", closure.query, closure.match, closure.log_odds, closure.reversed,
                closure.method, closure.inliers, closure.metric, pack(closure.match_from_query),
                pack(closure.covariance), False,
            )  # fmt: skip
        for accepted, closures in (
            (True, outcome.ruling.accepted),
            (False, outcome.ruling.withdrawn),
        ):
            self._db.executemany(
                "UPDATE closures SET accepted = ? WHERE query = ? AND match = ?",
                [(accepted, closure.query, closure.match) for closure in closures],
            )

    def _insert(self, table: str, *values: object) -> None:
        self._db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(values))})", values)

    @contextmanager
    def _errors_named(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.OperationalError) as error:
            raise CatslamError(
                f"cannot write the map {self._path}: {error}; check the folder and its free space"
            ) from None
