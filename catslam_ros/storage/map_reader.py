"""Reads a map file, and never changes it."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from catslam_ros.appearance.patches import MODEL_IDENTITY
from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, Patches, Revisit
from catslam_ros.records.stages import LastKeyframe
from catslam_ros.storage import keyframe_rows
from catslam_ros.storage.database import MAP_ID, Database
from catslam_ros.storage.map_lock import lock
from catslam_ros.storage.plausibility import check_plausible


class MapReader:
    """A read-only view of a map file."""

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

    def check_vocabulary(self, identity: str) -> None:
        if identity != self.vocabulary_identity:
            name = self.settings.get("words.vocabulary")
            fix = f"set words.vocabulary to {name}" if name else "leave words.vocabulary empty"
            raise CatslamError(f"{self.path} was made with a different vocabulary; {fix}")

    def check_sound(self) -> None:
        """Read the whole file, so that damage is reported now. Call it once before using a map."""
        self.db.verify()
        if not self.db.has_checksums:
            check_plausible(self.db)

    def check_whole(self) -> None:
        """The same, and that this release can continue the map."""
        self.check_sound()
        if self.model_identity not in (None, MODEL_IDENTITY):
            raise CatslamError(
                f"{self.path} has the patch features of {self.model_identity}, which this release "
                "cannot make; upgrade catslam_ros"
            )

    def cursor(self) -> LastKeyframe | None:
        """The last keyframe that was received, kept or not."""
        with self.db.reading():
            return keyframe_rows.cursor_of(row) if (row := self.db.find("meta", "cursor")) else None

    def indices(self) -> Array:
        return np.array(
            [row[0] for row in self.db.rows("SELECT keyframe FROM poses ORDER BY 1")], int
        )

    def places(self, after: int = -1, limit: int = -1) -> Iterator[KeyframeSummary]:
        """In order, from the first whose index is above `after`."""
        return keyframe_rows.get_places(self.db, after, limit)

    def closures(self) -> list[Closure]:
        """The accepted closures."""
        return keyframe_rows.get_closures(self.db, accepted=True)

    def keyframe(self, index: int) -> Keyframe | None:
        return keyframe_rows.get_keyframe(self.db, int(index))

    def patches(self, indices: Sequence[int]) -> list[Patches | None]:
        return [keyframe_rows.get_patches(self.db, int(index)) for index in indices]

    def cloud(self, index: int) -> Cloud | None:
        """The lasers', or else that of dense stereo."""
        return keyframe_rows.get_cloud(self.db, int(index)) or self.stereo_cloud(index)

    def stereo_cloud(self, index: int) -> Cloud | None:
        return keyframe_rows.get_cloud(self.db, int(index), "stereo_clouds")

    def revisits(self, after: int = -1, limit: int = -1) -> Iterator[Revisit]:
        """In order, from the first whose index is above `after`."""
        return keyframe_rows.get_revisits(self.db, after, limit)

    def cloud_indices(self) -> list[int]:
        """Of the keyframes that have one."""
        query = "SELECT keyframe FROM clouds UNION SELECT keyframe FROM stereo_clouds ORDER BY 1"
        return [row[0] for row in self.db.rows(query)]

    def _meta(self, key: str) -> Any:
        with self.db.reading():
            return json.loads(row[1]) if (row := self.db.find("meta", key)) else None


class SharedMap(MapReader):
    """A checked, read-only map, which no process can write for as long as it is open."""

    def __init__(self, path: Path, vocabulary_identity: str) -> None:
        with ExitStack() as stack:
            if path.is_file():
                stack.enter_context(lock(path, shared=True))
            super().__init__(path)
            stack.callback(super().close)
            self.check_whole()
            self.check_vocabulary(vocabulary_identity)
            self._held = stack.pop_all()

    def close(self) -> None:
        self._held.close()
