"""What CAT-SLAM and FAB-MAP share: the memory, and what comes back from the graph.

Inside this package a keyframe goes by its row in the memory. This class translates to and from
keyframe indices, which have gaps.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.geometry import poses
from catslam_ros.recognition.links import Links
from catslam_ros.recognition.memory import Memory, Query
from catslam_ros.recognition.particles import Particles
from catslam_ros.recognition.reckoning import Hook, Reckoning
from catslam_ros.records import Closure, Hypothesis, Keyframe, Outcome, Place, Ruling, Tie

IN_VIEW_RADII = 5.0


class Detector(ABC):
    _particles: Particles

    def __init__(self, config: DetectorConfig, vocabulary: Vocabulary) -> None:
        self._config = config
        self._memory = Memory(config, vocabulary)
        self._links = Links(self._memory.trajectory)
        self._reckoning = Reckoning(self._memory.trajectory)
        self._uses_links = not config.as_published
        self._odometry_hook: tuple[int, Hook] | None = None
        """A session, and where its odometry's origin is thought to be."""

    def locate(self, keyframe: Keyframe) -> Hypothesis | None:
        """Find the likeliest earlier place."""
        query = self._memory.query(keyframe)
        if query is None:
            return None
        found = self._locate(query)
        return replace(found, position=float(self._memory.indices_at(np.array(found.position))))

    def settle(self, keyframe: Keyframe, outcome: Outcome) -> None:
        """Learn whether a keyframe joined the map, where it was, and which closures stand."""
        if outcome.kept:
            self._remember(keyframe, outcome.tie)
        self._apply(outcome.ruling)
        hook = (len(self._memory) - 1, np.eye(4)) if outcome.kept else self._hook(outcome.tie)
        self._odometry_hook = hook and (
            keyframe.session,
            (hook[0], hook[1] @ poses.invert(keyframe.odom_from_base)),
        )

    def restore(self, places: Iterable[Place], closures: Sequence[Closure]) -> None:
        for place in places:
            self._remember(place, place.tie)
        self._apply(Ruling(accepted=tuple(closures)))

    @property
    def particles(self) -> Particles:
        """The current belief, for display, at continuous keyframe indices."""
        return replace(
            self._particles, positions=self._memory.indices_at(self._particles.positions)
        )

    @abstractmethod
    def _locate(self, query: Query) -> Hypothesis: ...

    def _remember(self, place: Keyframe | Place, tie: Tie | None) -> None:
        if not self._memory.append(place):
            self._reckoning.add_gap(len(self._memory) - 1, self._hook(tie))

    def _hook(self, tie: Tie | None) -> Hook | None:
        row = self._memory.row_of(tie.parent) if tie else None
        return None if tie is None or row is None else (row, tie.parent_from_base)

    def _apply(self, ruling: Ruling) -> None:
        def by_rows(closures: Iterable[Closure]) -> tuple[Closure, ...]:
            rows = (
                (c, self._memory.row_of(c.query), self._memory.row_of(c.match)) for c in closures
            )
            return tuple(
                replace(closure, query=query, match=match)
                for closure, query, match in rows
                if query is not None and match is not None
            )

        ruling = Ruling(by_rows(ruling.accepted), by_rows(ruling.withdrawn))
        self._reckoning.apply(ruling)
        if self._uses_links:
            self._links.apply(ruling)

    def _surprise(self, keyframe: Keyframe, row: int) -> float | None:
        """How far odometry puts this keyframe from that row, in sigmas. None if it cannot say."""
        if self._odometry_hook is None or self._odometry_hook[0] != keyframe.session:
            return None
        anchor, anchor_from_odom = self._odometry_hook[1]
        robot = anchor, anchor_from_odom @ keyframe.odom_from_base
        return self._reckoning.surprise(robot, row, self._memory.radius_m)

    def _surroundings(self, row: int) -> Array:
        """The rows, of any lap, from which this one's place may be in view."""
        return np.array(self._links.same_place(row, IN_VIEW_RADII * self._memory.radius_m))
