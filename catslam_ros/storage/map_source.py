"""What a node may ask of the map in use, which only pose_graph holds."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, Patches, Revisit
from catslam_ros.records.stages import KeyframeResult, Progress
from catslam_ros.storage.map_reader import MapReader

QUERIES = (
    "progress",
    "summaries_after",
    "closures",
    "keyframe",
    "patches",
    "cloud",
    "revisits_after",
)
SUMMARIES_PAGE = 300
REVISITS_PAGE = 4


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

    def revisits_after(self, index: int) -> Sequence[Revisit]:
        """The next `REVISITS_PAGE` of them, or all that are left."""
        with self._reading() as saved:
            return list(saved.revisits(index, REVISITS_PAGE))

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
