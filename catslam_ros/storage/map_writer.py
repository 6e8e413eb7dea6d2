"""Writes the map file as the robot drives."""

import json
import logging
from contextlib import closing
from dataclasses import astuple
from itertools import count
from pathlib import Path

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records import Cursor, Keyframe, KeyframeResult, Revisit
from catslam_ros.storage import database, keyframe_rows
from catslam_ros.storage.database import MAP_ID, Database
from catslam_ros.storage.map_lock import lock
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_schema import pack

log = logging.getLogger(__name__)


def start_afresh(path: Path, source: Path | None, vocabulary_identity: str) -> None:
    """Clear the way for a new map, or put a copy of `source` there. No map is ever lost."""
    saved = MapReader(source) if source else None
    if saved:
        saved.check_vocabulary(vocabulary_identity)
        saved.check_whole()
        if path.exists() and source and path.samefile(source):
            raise CatslamError(f"{source} would be written over; give another --out")
    if path.exists():
        with lock(path):
            database.rename(path, spare := spare_name(path))
        log.warning("kept the earlier %s as %s", path, spare.name)
    if saved:
        saved.db.copy_to(path)
        saved.close()


def spare_name(path: Path) -> Path:
    """The first of NAME.1.SUFFIX, NAME.2.SUFFIX and so on that is free."""
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
    return next(name for name in names if not name.exists())


class MapWriter(MapReader):
    """The writer of a map file.

    Continues the map at `path`, or begins one there. With no path it stays in memory.
    """

    def __init__(self, path: Path | None, config: Config, vocabulary_identity: str) -> None:
        if path and not path.exists():
            meta = {"vocabulary": vocabulary_identity, "config": config.flat()}
            database.create(path, MAP_ID, {key: json.dumps(value) for key, value in meta.items()})
        if path:
            existing = MapReader(path)  # Refuse a wrong file before anything touches it.
            with closing(existing):
                existing.check_vocabulary(vocabulary_identity)
                existing.check_whole()
        self._lock = lock(path) if path else None
        super().__init__(path, Database(path, MAP_ID, writable=True))
        self.db.upgrade()

    def add(self, keyframe: Keyframe, result: KeyframeResult, cursor: Cursor) -> None:
        """One transaction, so a crash or a full disk leaves the map whole."""
        db = self.db
        with db.writing(), db.connection:
            if result.kept:
                keyframe_rows.put_keyframe(db, keyframe, result)
            elif result.nearest and keyframe.cloud:
                revisit = Revisit(keyframe.index, result.nearest, keyframe.cloud)
                keyframe_rows.put_revisit(db, revisit)
            for closure in result.closures.withdrawn:
                ends = closure.query, closure.match
                db.connection.execute("DELETE FROM closures WHERE query = ? AND match = ?", ends)
            for closure in result.closures.accepted:
                if db.rows("SELECT 1 FROM poses WHERE keyframe = ?", closure.query):
                    keyframe_rows.put_closure(db, closure, accepted=True)
            for index in result.kidnap.keyframes if result.kidnap else ():
                self._split_session(index)
            pose, serial = cursor.odom_from_base.ravel().tolist(), astuple(cursor.serial)
            saved = [cursor.index, cursor.session, cursor.stamp_ns, pose, serial]
            db.put("meta", "cursor", json.dumps(saved))

    def add_stereo_cloud(self, index: int, cloud: Cloud) -> None:
        """Stored after its keyframe, and not used in verification."""
        with self.db.writing(), self.db.connection:
            keyframe_rows.put_cloud(self.db, index, cloud, "stereo_clouds")

    def add_revisit(self, revisit: Revisit) -> None:
        """For dense stereo, which comes after its keyframe. `add` stores a laser's."""
        with self.db.writing(), self.db.connection:
            keyframe_rows.put_revisit(self.db, revisit)

    def store_poses(self, indices: Array, map_from_base: Pose) -> None:
        """Until this, each keyframe has the pose that it had when it was added."""
        rows = zip(map(pack, map_from_base), indices.tolist(), strict=True)
        with self.db.writing(), self.db.connection as connection:
            connection.executemany("UPDATE poses SET map_from_base = ? WHERE keyframe = ?", rows)

    def store_edges(self, indices: Array, parent_from_base: Pose) -> None:
        """Replace these keyframes' odometry edge poses. One with no parent is left unchanged."""
        rows = zip(map(pack, parent_from_base), indices.tolist(), strict=True)
        query = "UPDATE keyframes SET parent_from_base = ? WHERE id = ? AND parent IS NOT NULL"
        with self.db.writing(), self.db.connection as connection:
            connection.executemany(query, rows)

    def _split_session(self, index: int) -> None:
        execute, loose = self.db.connection.execute, "parent = NULL, parent_from_base = NULL"
        execute(f"UPDATE keyframes SET {loose}, covariance = NULL WHERE id = ?", (index,))
        execute("UPDATE keyframes SET session = session + 1 WHERE id >= ?", (index,))

    def close(self) -> None:
        self.db.close(tidy=True)
        if self._lock:
            self._lock.close()
