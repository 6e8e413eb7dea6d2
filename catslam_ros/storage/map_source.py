"""What a node may ask of the map in use, which only pose_graph holds."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from catslam_ros.config import MappingConfig
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import Closure
from catslam_ros.records.grids import Grid
from catslam_ros.records.keyframes import Keyframe, KeyframeCloud, KeyframeSummary, Patches
from catslam_ros.records.stages import KeyframeResult, Progress
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.stored_grid import read_stored_grid

QUERIES = (
    "progress",
    "summaries_after",
    "closures",
    "keyframe",
    "patches",
    "cloud",
    "clouds_after",
    "stored_grid",
)
WRITES = "add_cloud", "store_grid"
SUMMARIES_PAGE = 300
CLOUDS_PAGE = 60_000
"""In points."""


class MapSource(ABC):
    """The queries of the map server, which any thread may make. `MapClient` makes them over ROS."""

    def __init__(self) -> None:
        self._reader: MapReader | None = None
        self._reader_lock = threading.Lock()

    @property
    @abstractmethod
    def path(self) -> Path: ...

    @abstractmethod
    def progress(self) -> Progress: ...

    @abstractmethod
    def add_cloud(self, generation: int, result: KeyframeResult, cloud: Cloud) -> None:
        """Store the dense cloud of the keyframe that had this result."""

    @abstractmethod
    def store_grid(self, generation: int, grid: Grid, settings: dict[str, Any]) -> None:
        """Keep it for the next time that the map is opened. It was drawn with these `mapping`."""

    @abstractmethod
    def close(self) -> None: ...

    def summaries_after(self, index: int) -> Sequence[KeyframeSummary]:
        """The next page of kept keyframes. It is empty after the last."""
        with self._reading() as saved:
            return saved.summaries(index, SUMMARIES_PAGE)

    def closures(self) -> Sequence[Closure]:
        with self._reading() as saved:
            return saved.closures()

    def keyframe(self, index: int) -> Keyframe | None:
        with self._reading() as saved:
            return saved.keyframe(index)

    def patches(self, indices: Sequence[int]) -> Sequence[Patches | None]:
        with self._reading() as saved:
            return saved.patches(indices)

    def cloud(self, index: int) -> Cloud | None:
        with self._reading() as saved:
            return saved.cloud(index)

    def clouds_after(self, index: int, points: int = CLOUDS_PAGE) -> Sequence[KeyframeCloud]:
        """The next, until they have so many points. It is empty after the last."""
        page = []
        with self._reading() as saved, saved.db.snapshot():
            for part in saved.keyframe_clouds(index):
                page.append(part)
                if (points := points - len(part.cloud)) <= 0:
                    break
        return page

    def stored_grid(self, settings: dict[str, Any]) -> Grid | None:
        with self._reading() as saved:
            return read_stored_grid(saved, MappingConfig(**settings))

    def _hold_reader(self, wanted: bool) -> None:
        """Let go of it before the writer closes, or SQLite leaves its log beside the map."""
        with self._reader_lock:
            if self._reader:
                self._reader.close()
                self._reader = None
            if wanted:
                self._reader = MapReader(self.path)

    @contextmanager
    def _reading(self) -> Iterator[MapReader]:
        with self._reader_lock:
            if self._reader:
                yield self._reader
            else:
                with closing(MapReader(self.path)) as saved:
                    yield saved
