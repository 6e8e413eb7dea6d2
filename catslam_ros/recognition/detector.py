"""What CAT-SLAM and FAB-MAP share: the keyframe database, and feedback from the graph.

Inside this package a keyframe goes by its row in the database. `Detector` translates to and from
keyframe indices, which have gaps.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.geometry.edge import Edge
from catslam_ros.recognition.keyframe_database import KeyframeDatabase, Query
from catslam_ros.recognition.links import Links
from catslam_ros.recognition.odometry_gate import OdometryGate
from catslam_ros.recognition.particles import Particles
from catslam_ros.recognition.patch_map import FetchPatches
from catslam_ros.records.closures import Closure, ClosureUpdate, Hypothesis
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary, OdometryEdge
from catslam_ros.records.stages import KeyframeResult

# A place may be in view from this many place radii away.
IN_VIEW_RADII = 5.0


class Detector(ABC):
    """The base class of the loop-closure detectors."""

    _particles: Particles

    def __init__(
        self, config: DetectorConfig, vocabulary: Vocabulary, fetch: FetchPatches | None = None
    ) -> None:
        self._config = config
        self._database = KeyframeDatabase(config, vocabulary, fetch)
        self._links = Links(self._database.trajectory)
        self._odometry_gate = OdometryGate()
        self._uses_links = not config.as_published

    def locate(self, keyframe: Keyframe) -> Hypothesis | None:
        """Find the likeliest earlier place."""
        query = self._database.query(keyframe)
        if query is None:
            return None
        found = self._locate(query)
        return replace(found, position=float(self._database.indices_at(np.array(found.position))))

    def resembling(self, keyframe: Keyframe, count: int, before: int) -> list[int]:
        """The kept keyframes, up to an index, that look most like this one, taken alone."""
        return self._database.resembling(keyframe, count, before)

    def apply_result(self, keyframe: Keyframe, result: KeyframeResult) -> None:
        """Learn whether a keyframe was kept, where it was, and which closures are accepted."""
        if result.kept:
            self._remember(keyframe, result.odometry_edge)
        self._apply(result.closures)
        here = OdometryEdge(keyframe.index, np.eye(4), np.zeros((6, 6)))
        self._odometry_gate.place_robot(
            keyframe, self._by_row(here if result.kept else result.odometry_edge)
        )
        if result.drift_state:
            self._odometry_gate.drift.state = result.drift_state

    def restore(self, places: Iterable[KeyframeSummary], closures: Sequence[Closure]) -> None:
        for place in places:
            self._remember(place, place.odometry_edge)
        self._apply(ClosureUpdate(accepted=tuple(closures)))

    @property
    def particles(self) -> Particles:
        """The current belief, for display, at continuous keyframe indices."""
        return replace(
            self._particles, positions=self._database.indices_at(self._particles.positions)
        )

    @abstractmethod
    def _locate(self, query: Query) -> Hypothesis: ...

    def _remember(self, place: Keyframe | KeyframeSummary, edge: OdometryEdge | None) -> None:
        self._database.append(place)
        if edge := self._by_row(edge):
            row = len(self._database) - 1
            self._odometry_gate.add_odometry(
                Edge(edge.parent, row, edge.parent_from_base, edge.covariance)
            )

    def _by_row(self, edge: OdometryEdge | None) -> OdometryEdge | None:
        row = self._database.row_of(edge.parent) if edge else None
        return None if edge is None or row is None else replace(edge, parent=KeyframeIndex(row))

    def _apply(self, update: ClosureUpdate) -> None:
        def by_rows(closures: Iterable[Closure]) -> tuple[Closure, ...]:
            rows = (
                (c, self._database.row_of(c.query), self._database.row_of(c.match))
                for c in closures
            )
            return tuple(
                replace(closure, query=KeyframeIndex(query), match=KeyframeIndex(match))
                for closure, query, match in rows
                if query is not None and match is not None
            )

        update = ClosureUpdate(by_rows(update.accepted), by_rows(update.withdrawn))
        self._odometry_gate.apply(update)
        if self._uses_links:
            self._links.apply(update)

    def _surroundings(self, row: int) -> Array:
        """The rows, of any lap, from which this one's place may be in view."""
        return np.array(self._links.same_place(row, IN_VIEW_RADII * self._database.radius_m))
