"""Writes the map file as the robot drives."""

import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import draft_of
from catslam_ros.geometry.clouds import Cloud, joined
from catslam_ros.records.keyframes import (
    GeoPose,
    Keyframe,
    KeyframeIndex,
    OdometryEdge,
    Revisit,
    UnaryFactor,
)
from catslam_ros.records.stages import KeyframeResult, LastKeyframe
from catslam_ros.storage import database, keyframe_rows
from catslam_ros.storage.database import MAP_ID, Database
from catslam_ros.storage.database_files import lock, named_errors, put_in_place, rename, spare_name
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_schema import index_columns

log = logging.getLogger(__name__)


def start_afresh(path: Path, source: Path | None, vocabulary_identity: str) -> None:
    """Clear the way for a new map, or put a copy of `source` there. No map is ever lost."""
    if source is None:
        set_aside(path)
        return
    with closing(MapReader(source)) as saved:
        saved.check_whole(vocabulary_identity)
        if path.exists() and path.samefile(source):
            raise CatslamError(f"{source} would be written over; give another --out")
        with replacing(path) as draft:
            saved.db.copy_to(draft, is_verified=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives the path for a new map. Only when that is whole is a map at `path` set aside for it."""
    # A link is set aside too, so the draft must not follow it.
    with draft_of(spare_name(path) if path.is_symlink() else path) as draft:
        yield draft
        set_aside(path)
        put_in_place(draft, path)


def set_aside(path: Path, is_locked: bool = False) -> None:
    if path.exists():
        with nullcontext() if is_locked else lock(path), named_errors(path):
            rename(path, spare := spare_name(path))
        log.warning("kept the earlier %s as %s", path, spare.name)


class MapWriter(MapReader):
    """The writer of a map file.

    Continues the map at `path`, or begins one there. With no path it stays in memory.
    """

    def __init__(self, path: Path | None, config: Config, vocabulary_identity: str) -> None:
        if path and not path.exists():
            meta = {"vocabulary": vocabulary_identity, "config": config.flat()}
            database.create(path, MAP_ID, {key: json.dumps(value) for key, value in meta.items()})
        with ExitStack() as stack:
            if path:
                with closing(MapReader(path)) as existing:  # Refuse it before anything touches it.
                    existing.check_whole(vocabulary_identity)
                stack.enter_context(lock(path))
            super().__init__(path, Database(path, MAP_ID, writable=True))
            self._lock = stack.pop_all()

    def add(
        self,
        keyframe: Keyframe,
        result: KeyframeResult,
        last: LastKeyframe,
        geo_poses: Mapping[KeyframeIndex, GeoPose | None] | None = None,
    ) -> None:
        """One transaction, so a crash or a full disk leaves the map whole."""
        db = self.db
        with db.transaction():
            if result.kept:
                keyframe_rows.put_keyframe(db, keyframe, result)
            elif result.nearest and keyframe.cloud:
                revisit = Revisit(keyframe.index, result.nearest, keyframe.cloud)
                keyframe_rows.put_revisit(db, revisit)
            for closure in result.closures.withdrawn:
                db.delete("closures", closure.query, closure.match)
            for closure in result.closures.accepted:
                if db.find("poses", closure.query):
                    keyframe_rows.put_closure(db, closure, accepted=True)
            keyframe_rows.put_geo_poses(db, geo_poses or {})
            for index in result.kidnap.keyframes if result.kidnap else ():
                self._split_session(index)
            keyframe_rows.put_last_keyframe(db, last)

    def add_stereo_cloud(self, index: int, cloud: Cloud) -> None:
        """Stored after its keyframe, and not used in verification."""
        with self.db.transaction():
            keyframe_rows.put_cloud(self.db, "stereo_clouds", index, cloud)

    def add_revisit(self, revisit: Revisit) -> None:
        """For dense stereo, which comes after its keyframe. It joins a laser's from `add`."""
        with self.db.transaction():
            stored = next(self.revisits(revisit.index - 1, 1), None)
            if stored and stored.index == revisit.index:
                revisit = replace(revisit, cloud=joined([stored.cloud, revisit.cloud]))
            keyframe_rows.put_revisit(self.db, revisit)
            if (last := self.last_keyframe()) and last.index < revisit.index:
                keyframe_rows.put_last_keyframe(self.db, replace(last, index=revisit.index))

    def store_poses(self, indices: Array, map_from_base: Pose) -> None:
        """Until this, each keyframe has the pose that it had when it was added."""
        rows = zip(indices.tolist(), map_from_base, strict=True)
        with self.db.transaction():
            self.db.overwrite("poses", "map_from_base", rows)

    def store_edges(self, indices: Array, parent_from_base: Pose) -> None:
        """Replace these keyframes' odometry edge poses. One with no parent is left unchanged."""
        with self.db.transaction():
            for index, pose in zip(indices, parent_from_base, strict=True):
                if self.db.get("keyframes", "WHERE id = ? AND parent IS NOT NULL", index):
                    self.db.update("keyframes", index, parent_from_base=pose)

    def set_edge(self, index: int, edge: OdometryEdge | None) -> None:
        """Cut a keyframe's incoming odometry edge, or give it one."""
        with self.db.transaction():
            self.db.update("keyframes", index, **keyframe_rows.edge_columns(edge))

    def set_factors(self, index: int, factors: Sequence[UnaryFactor]) -> None:
        """Replace a kept keyframe's unary factors."""
        with self.db.transaction():
            for row in self.db.get("factors", "WHERE keyframe = ?", index):
                self.db.delete("factors", *row[:2])
            keyframe_rows.put_factors(self.db, index, factors)

    def set_geo_poses(self, geo_poses: Mapping[KeyframeIndex, GeoPose | None]) -> None:
        """Replace kept keyframes' ties to the Earth. None removes one."""
        with self.db.transaction():
            keyframe_rows.put_geo_poses(self.db, geo_poses)

    def renumber(self, new_index: Callable[[int], KeyframeIndex]) -> None:
        """Spread the indices of keyframes and revisits out. Their order must stay as it is."""
        db = self.db
        with db.transaction():
            for table, layout in db.tables.items():
                columns = index_columns(table, layout.columns)
                # From the highest, so that no row takes an index that is still in use.
                order = ", ".join(f"{name} DESC" for name in columns)
                query = f"SELECT {', '.join(layout.key)} FROM {table} ORDER BY {order}"
                for key in db.rows(query) if columns else ():
                    row = dict(zip(layout.columns, db.find(table, *key) or (), strict=True))
                    moved = row | {c: new_index(row[c]) for c in columns if row[c] is not None}
                    if moved != row:
                        db.delete(table, *key)
                        db.put(table, *moved.values())
            if last := self.last_keyframe():
                keyframe_rows.put_last_keyframe(db, replace(last, index=new_index(last.index)))

    def _split_session(self, index: int) -> None:
        """Revisits and ties since the kidnap were placed by a wrong pose, so they are dropped."""
        db = self.db
        db.update("keyframes", index, **keyframe_rows.edge_columns(None))
        for later, session, *_ in db.get("keyframes", "WHERE id >= ?", index):
            db.update("keyframes", later, session=session + 1)
            db.delete("geo_poses", later)
        keyframe_rows.delete_revisits(db, "WHERE id >= ?", index)

    def close(self) -> None:
        self.db.close(tidy=True)
        self._lock.close()
