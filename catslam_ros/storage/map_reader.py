"""Reads a map file of any format, and never changes it."""

import heapq
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from catslam_ros.appearance.patches import MODEL_IDENTITY
from catslam_ros.appearance.roll import were_left_rolled
from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Cloud, joined
from catslam_ros.graph.checks import check_saved
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import (
    Keyframe,
    KeyframeCloud,
    KeyframeIndex,
    KeyframeSummary,
    OdometryEdge,
    Patches,
    Revisit,
    UnaryFactor,
)
from catslam_ros.records.stages import LastKeyframe
from catslam_ros.storage import keyframe_rows
from catslam_ros.storage.checksums import Row
from catslam_ros.storage.database import MAP_ID, Database
from catslam_ros.storage.database_files import lock
from catslam_ros.storage.map_schema import rig_from_json, unpack
from catslam_ros.storage.plausibility import fits_rig, is_plausible

Record = TypeVar("Record")
ROLL_SAMPLE = 50
CLOUDS_AT_ONCE = 50


class MapReader:
    """A read-only view of a map file, or of the keyframes and closures in a drive log."""

    def __init__(self, path: Path | None, db: Database | None = None) -> None:
        self.path = path
        self.db = db or Database(path, MAP_ID)

    def close(self) -> None:
        self.db.close()

    @property
    def version(self) -> int:
        return self.db.version

    @property
    def vocabulary_identity(self) -> str:
        return str(self._meta("vocabulary"))

    @property
    def model_identity(self) -> str | None:
        """Of the model that made its patch features. None if it has none."""
        identity = self._meta("model")
        return None if identity is None else str(identity)

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that the map was created with."""
        return dict(self._meta("config") or {})

    def check_sound(self) -> None:
        """Read the whole file, so that damage is reported now. Call it once before using a map."""
        self.db.verify()
        if self.db.has_checksums:
            return
        with self.db.snapshot():
            for table, layout in self.db.tables.items():
                for key, row in self.db.scan(table):
                    is_sound = is_plausible(self.db, table, row)
                    if not is_sound or (table == "views" and not fits_rig(self.db, row)):
                        where = layout.describe(key)
                        raise ValueError(f"`{table}` has impossible values at {where}")
            summaries = self.summaries()
            closures = self.closures()
            try:
                check_saved(summaries, closures)
            except CatslamError as error:
                raise ValueError(str(error).partition(";")[0]) from None

    def check_whole(self, vocabulary_identity: str | None = None) -> None:
        """The same, and that this release can continue the map, with these words if given."""
        self.check_sound()
        if self.model_identity not in (None, MODEL_IDENTITY):
            raise CatslamError(
                f"{self.path} has the patch features of {self.model_identity}, which this release "
                "cannot make; upgrade catslam_ros"
            )
        if vocabulary_identity not in (None, self.vocabulary_identity):
            name = self.settings.get("words.vocabulary")
            fix = f"set words.vocabulary to {name}" if name else "leave words.vocabulary empty"
            raise CatslamError(f"{self.path} was made with a different vocabulary; {fix}")

    def last_keyframe(self) -> LastKeyframe | None:
        """The last that was received, kept or not."""
        return self._record("meta", "cursor", keyframe_rows.last_keyframe_of)

    def indices(self) -> Array:
        return np.array(self.db.rows("SELECT keyframe FROM poses ORDER BY 1"), int).ravel()

    def summaries(self, after: int = -1, limit: int = -1) -> list[KeyframeSummary]:
        """In order, from the first whose index is above `after`."""
        db = self.db
        summaries = []
        with db.snapshot():
            rows = db.read("keyframes", "WHERE id > ? ORDER BY id LIMIT ?", after, limit)
            span = "WHERE keyframe > ? AND keyframe <= ?", after, rows[-1][0] if rows else after
            poses = {row[0]: row for row in db.read("poses", *span)}
            pooled = dict(unpack(("", "summary"), row[:2]) for _, row in db.scan("patches", *span))
            factors: dict[int, tuple[UnaryFactor, ...]] = defaultdict(tuple)
            for index, _, *values in db.read("factors", *span):
                factors[index] += (UnaryFactor(*values),)
            tied = {row[0]: keyframe_rows.geo_pose_of(row) for row in db.read("geo_poses", *span)}
            for row in rows:
                index = row[0]
                _, pose = poses.get(index) or self._required("poses", index)
                optional = pooled.get(index), factors.get(index, ()), tied.get(index)
                summaries.append(keyframe_rows.summary_of(row, pose, *optional))
        return summaries

    def closures(self, accepted: bool = True) -> list[Closure]:
        """Only a drive log has any that are not accepted."""
        rows = self.db.read("closures", "ORDER BY query, match")
        return [keyframe_rows.closure_of(row) for row in rows if row[-1] == accepted]

    def keyframe(self, index: int) -> Keyframe | None:
        with self.db.snapshot():
            if not (row := self._record("keyframes", index, tuple)):
                return None
            index, session, stamp_ns, motion, pose, *_, words = row
            _, rig, measured, *_, thumbnail = view = self._required("views", index)
            factors = self.db.read("factors", "WHERE keyframe = ?", index)
            return Keyframe(
                index=KeyframeIndex(index),
                stamp_ns=stamp_ns,
                odom_from_base=pose,
                motion=motion,
                words=words,
                features=keyframe_rows.features_of(view),
                rig=rig_from_json(self._required("rigs", rig)[1]),
                thumbnail=thumbnail,
                session=session,
                motion_covariance=measured,
                landmarks=self._record("landmarks", index, keyframe_rows.landmarks_of),
                cloud=keyframe_rows.get_cloud(self.db, "clouds", index),
                patches=self._record("patches", index, keyframe_rows.patches_of),
                factors=tuple(UnaryFactor(*factor[2:]) for factor in factors),
                rolls_deg=self._record("rolls", index, lambda row: tuple(row[1].tolist())) or (),
            )

    def levels_images(self) -> bool:
        """Whether a rolled camera's views match this map once they are turned level."""
        if "rolls" in self.db.tables and self.db.rows("SELECT 1 FROM rolls LIMIT 1"):
            return True
        indices = self.indices().tolist()
        sample = map(self.keyframe, indices[:: len(indices) // ROLL_SAMPLE + 1])
        return not were_left_rolled([keyframe for keyframe in sample if keyframe])

    def patches(self, indices: Sequence[int]) -> list[Patches | None]:
        return [self._record("patches", index, keyframe_rows.patches_of) for index in indices]

    def cloud(self, index: int) -> Cloud | None:
        """The lasers', or else that of dense stereo."""
        return keyframe_rows.get_cloud(self.db, "clouds", index) or self.stereo_cloud(index)

    def whole_cloud(self, index: int) -> Cloud:
        """What all of its range sensors gave. It may be empty."""
        tables = "clouds", "stereo_clouds"
        return joined(keyframe_rows.get_cloud(self.db, table, index) for table in tables)

    def stereo_cloud(self, index: int) -> Cloud | None:
        return keyframe_rows.get_cloud(self.db, "stereo_clouds", index)

    def revisits(self, after: int = -1, limit: int = -1) -> Iterator[Revisit]:
        """In order, from the first whose index is above `after`. No covariance is stored."""
        while limit:
            with self.db.snapshot():  # So that the cloud is not replaced between the two reads.
                if not (
                    rows := self.db.read("revisits", "WHERE id > ? ORDER BY id LIMIT 1", after)
                ):
                    return
                parent, after, pose = rows[0]
                self._required("revisit_clouds", parent)
                cloud = keyframe_rows.get_cloud(self.db, "revisit_clouds", parent)
                assert cloud is not None
            limit -= 1
            yield Revisit(KeyframeIndex(after), OdometryEdge(parent, pose, np.zeros((6, 6))), cloud)

    def keyframe_clouds(self, after: int = -1) -> Iterator[KeyframeCloud]:
        """Of kept keyframes and revisits, in order, from the first whose index is above `after`."""
        return heapq.merge(
            self._kept_clouds(after), self._revisit_clouds(after), key=attrgetter("index")
        )

    def _kept_clouds(self, after: int) -> Iterator[KeyframeCloud]:
        while summaries := self.summaries(after, CLOUDS_AT_ONCE):
            after = summaries[-1].index
            for one in summaries:
                if cloud := self.whole_cloud(one.index):
                    where = np.eye(4), one.map_from_base, one.odometry_edge is not None
                    yield KeyframeCloud(one.index, one.index, *where, cloud)

    def _revisit_clouds(self, after: int) -> Iterator[KeyframeCloud]:
        for revisit in self.revisits(after):
            edge = revisit.nearest
            with self.db.reading():
                pose = self._required("poses", edge.parent)[1] @ edge.parent_from_base
            where = edge.parent, edge.parent_from_base, pose
            yield KeyframeCloud(revisit.index, *where, True, revisit.cloud)

    def cloud_indices(self) -> list[int]:
        """Of the keyframes that have one."""
        query = "SELECT keyframe FROM clouds UNION SELECT keyframe FROM stereo_clouds ORDER BY 1"
        return [row[0] for row in self.db.rows(query)]

    def _meta(self, key: str) -> Any:
        return self._record("meta", key, lambda row: json.loads(row[1]))

    def _record(self, table: str, key: object, build: Callable[[Row], Record]) -> Record | None:
        with self.db.reading():
            return build(self.db.decoded(table, row)) if (row := self.db.find(table, key)) else None

    def _required(self, table: str, key: int) -> Row:
        if not (row := self._record(table, key, tuple)):
            where = self.db.tables[table].describe((key,))
            raise ValueError(f"`{table}` has lost the row with {where}")
        return row


class SharedMap(MapReader):
    """A checked, read-only map, which no process can write for as long as it is open."""

    def __init__(self, path: Path, vocabulary_identity: str) -> None:
        with ExitStack() as stack:
            if path.is_file():
                stack.enter_context(lock(path, shared=True))
            super().__init__(path)
            stack.callback(super().close)
            self.check_whole(vocabulary_identity)
            self._held = stack.pop_all()

    def close(self) -> None:
        self._held.close()
