"""What a stage in another process may ask of the map server."""

from collections.abc import Sequence
from typing import Protocol

from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, Patches, Revisit
from catslam_ros.records.stages import Progress

QUERIES = "progress", "places_after", "closures", "keyframe", "patches", "cloud", "revisits_after"
REVISITS_PAGE = 4


class MapSource(Protocol):
    """Read access to the map in use: the `MapServer` itself, or a ROS client of it."""

    def progress(self) -> Progress: ...

    def places_after(self, index: int) -> Sequence[KeyframeSummary]:
        """The next page of kept keyframes. It is empty after the last."""

    def closures(self) -> Sequence[Closure]: ...

    def keyframe(self, index: int) -> Keyframe | None: ...

    def patches(self, indices: Sequence[int]) -> Sequence[Patches | None]: ...

    def cloud(self, index: int) -> Cloud | None: ...

    def revisits_after(self, index: int) -> Sequence[Revisit]:
        """The next `REVISITS_PAGE` of them, or all that are left."""
