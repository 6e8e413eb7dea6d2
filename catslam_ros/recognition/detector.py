"""What CAT-SLAM and FAB-MAP share: the keyframe database, and feedback from the graph.

Inside this package a keyframe goes by its `Row`. All that enters or leaves has keyframe indices.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.geometry.edge import Edge
from catslam_ros.recognition.keyframe_database import KeyframeDatabase, Query
from catslam_ros.recognition.links import Links
from catslam_ros.recognition.odometry_gate import OdometryGate
from catslam_ros.recognition.patch_map import FetchPatches
from catslam_ros.recognition.rows import Row
from catslam_ros.recognition.scan_map import FetchCloud
from catslam_ros.records.closures import Belief, Closure, Hypothesis
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, OdometryEdge
from catslam_ros.records.stages import KeyframeResult

TRACKED_KEYFRAMES = 20
IN_VIEW_RADII = 5.0
"""A place may be in view from this many place radii away."""


class Detector(ABC):
    """The base class of the loop-closure detectors."""

    def __init__(
        self, config: DetectorConfig, vocabulary: Vocabulary, fetch: FetchPatches | None = None
    ) -> None:
        self._config = config
        self.database = KeyframeDatabase(config, vocabulary, fetch)
        self._rows = self.database.rows
        self._links = Links(self.database.trajectory)
        self._odometry_gate = OdometryGate()
        self._scan_closed: Keyframe | None = None
        """The last keyframe whose scan the graph accepted as a closure."""
        self._uses_links = not config.as_published

    def locate(self, keyframe: Keyframe) -> Hypothesis | None:
        """Find the likeliest earlier place."""
        query = self.database.query(keyframe)
        return self._locate(query) if query else None

    def is_tracked(self, keyframe: Keyframe) -> bool:
        """Whether a scan closed a loop so lately that the graph will find the next by proximity."""
        last = self._scan_closed
        is_same_drive = last is not None and last.session == keyframe.session
        return bool(last and is_same_drive and keyframe.index - last.index <= TRACKED_KEYFRAMES)

    def apply_result(self, keyframe: Keyframe, result: KeyframeResult) -> None:
        """Learn whether a keyframe was kept, where it was, and which closures are accepted."""
        edge = result.odometry_edge
        if result.kept:
            self._remember(keyframe, edge)
            edge = OdometryEdge(keyframe.index, np.eye(4), np.zeros((6, 6)))
        self._apply(result.closures.accepted, result.closures.withdrawn)
        if result.closure in result.closures.accepted:
            self._scan_closed = keyframe
        parent = self._rows.find(edge.parent) if edge else None
        self._odometry_gate.place_robot(keyframe, parent, edge)
        if result.drift_state:
            self._odometry_gate.drift.state = result.drift_state

    def restore(
        self,
        kept: Iterable[KeyframeSummary],
        closures: Sequence[Closure],
        fetch: FetchCloud | None = None,
    ) -> None:
        """Without `fetch`, the scans of these keyframes are ignored."""
        self.database.scans.fetch = fetch
        for keyframe in kept:
            self._remember(keyframe, keyframe.odometry_edge)
        self._apply(closures, ())

    @abstractmethod
    def belief(self) -> Belief:
        """Where the robot may be, for display."""

    @abstractmethod
    def _locate(self, query: Query) -> Hypothesis: ...

    def _remember(self, keyframe: Keyframe | KeyframeSummary, edge: OdometryEdge | None) -> None:
        row = self.database.append(keyframe)
        if edge and (parent := self._rows.find(edge.parent)) is not None:
            step = Edge(parent, row, edge.parent_from_base, edge.covariance)
            self._odometry_gate.add_odometry(step)

    def _apply(self, accepted: Sequence[Closure], withdrawn: Sequence[Closure]) -> None:
        changes = self._rows.closures(accepted), self._rows.closures(withdrawn)
        self._odometry_gate.apply(*changes)
        if self._uses_links:
            self._links.apply(*changes)

    def _surroundings(self, row: Row) -> Array:
        """The rows, of any lap, from which this one's place may be in view."""
        return np.array(self._links.same_place(row, IN_VIEW_RADII * self.database.radius_m))
