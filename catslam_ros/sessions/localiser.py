"""Tracks the robot through a fixed graph, while its keyframes are not kept."""

from collections import deque
from dataclasses import dataclass, field
from enum import IntEnum, auto

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.drift.floors import STOREY_M, climb_m
from catslam_ros.drift.model import Cycle
from catslam_ros.drift.network import NO_PATH, Path
from catslam_ros.geometry.edge import carried
from catslam_ros.geometry.poses import from_motion, invert, to_motion
from catslam_ros.graph.acceptance import Acceptance, why_waiting
from catslam_ros.graph.consistency.evidence import (
    MAX_PENDING,
    OPEN_CLUSTERS,
    PATIENCE,
    Support,
)
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.odometry.planarity import level_vote, levelled
from catslam_ros.records.closures import Closure, ClosureUpdate
from catslam_ros.records.keyframes import KeyframeIndex, OdometryEdge

MIN_ODOMETRY_NATS = -24.0
"""The most that the believed track counts against a rival, since it may be at a look-alike."""
JUMP_KEYFRAMES = 40
"""After a jump in pose, allow another for so many keyframes."""
MAX_STEPS = 1000
"""Beyond this many, the steps since the last closure are merged, to bound the work."""


class Doubt(IntEnum):
    """Why the robot's pose is in doubt, from the mildest reason to the gravest."""

    NONE = 0
    VIEW_BROKE = auto()
    """The view broke lately, so the robot may have been carried."""
    JUMPED = auto()
    """Closures lately overruled the odometry, perhaps at a look-alike."""
    SUGGESTED = auto()
    """The pose was given by `initialpose`, and no view has confirmed it."""
    LOST = auto()


@dataclass(eq=False)
class Track:
    """A pose hypothesis: dead reckoning from a kept keyframe, and the closures that it rests on."""

    odometry_edge: OdometryEdge
    path: Path
    """The same as `odometry_edge`, step by step."""
    pending: deque[Closure] = field(default_factory=lambda: deque(maxlen=MAX_PENDING))
    support: Support = field(default_factory=Support)

    @classmethod
    def at(cls, edge: OdometryEdge) -> "Track":
        return cls(edge, NO_PATH.then(edge.parent_from_base, edge.covariance, odometry=False))

    def advance(self, step: OdometryEdge, noise_factor: float) -> None:
        edge = self.odometry_edge
        pose = step.parent_from_base
        covariance = carried(edge.covariance, pose) + noise_factor * step.covariance
        self.odometry_edge = OdometryEdge(edge.parent, edge.parent_from_base @ pose, covariance)
        self.path = self.path.then(pose, step.covariance, odometry=True)
        if len(self.path.poses) > MAX_STEPS:
            self.path = Track.at(self.odometry_edge).path


class Localiser:
    """A multi-hypothesis tracker: the believed track, and rival tracks of pending closures."""

    def __init__(self, graph: FactorGraph, acceptance: Acceptance) -> None:
        self.drift = acceptance.drift
        self._graph = graph
        self._acceptance = acceptance
        self._level_votes = 0
        self._steps_since_jump = 0
        self.restart(None)

    @property
    def odometry_edge(self) -> OdometryEdge | None:
        return self._belief.odometry_edge if self._belief else None

    @property
    def doubt(self) -> Doubt:
        """What the belief's own history gives. `RobotSession.doubt` adds what the views say."""
        return Doubt.NONE if self._doubt is Doubt.JUMPED and self._has_climbed else self._doubt

    @property
    def _has_climbed(self) -> bool:
        """Whether odometry has reported another floor. The view breaks in every lift."""
        if (track := self._belief) is None:
            return False
        height_m = track.odometry_edge.parent_from_base[2, 3]
        return bool(abs(height_m) > STOREY_M or climb_m(track.path))

    def restart(self, index: KeyframeIndex | None) -> None:
        """Be exactly at a kept keyframe, or nowhere."""
        here = None if index is None else OdometryEdge(index, np.eye(4), np.zeros((6, 6)))
        self._belief = Track(here, NO_PATH) if here else None
        self._rivals: list[Track] = []
        self._doubt = Doubt.NONE

    def mark_suggested(self) -> None:
        self._doubt = Doubt.SUGGESTED

    def place(self, closure: Closure) -> None:
        """Believe one closure outright. A given pose stays in doubt until another confirms it."""
        self.resume(self._seen(closure))
        if closure.method == "given":
            self.mark_suggested()

    def resume(self, edge: OdometryEdge) -> None:
        self.restart(None)
        self._belief = Track.at(edge)

    def advance(self, step: OdometryEdge, view_broke: bool) -> None:
        self._level_votes += level_vote(step.covariance)
        self._steps_since_jump += 1
        if self._doubt is Doubt.JUMPED and self._steps_since_jump >= JUMP_KEYFRAMES:
            self._doubt = Doubt.NONE
        self._rivals = [r for r in self._rivals if len(r.path.poses) <= PATIENCE and not view_broke]
        for track in filter(None, (self._belief, *self._rivals)):
            track.advance(step, self.drift.noise.odometry)

    def path_from(self, index: KeyframeIndex) -> Path | None:
        """From a kept keyframe to the robot, by the belief. None if nothing joins the two."""
        return self._path(self._belief, index)

    def sigmas_m(self, nodes: Array) -> Array:
        """Roughly, of the robot's position relative to each of these nodes of the graph."""
        edge = self.odometry_edge
        assert edge
        since_m2 = edge.covariance[0, 0] + edge.covariance[1, 1]
        return np.asarray(np.sqrt(self._acceptance.variances_m2(edge.parent, nodes) + since_m2))

    def cycle(self, closure: Closure) -> Cycle | None:
        """The cycle that the newest keyframe's closure makes with the belief."""
        return self._cycle(self._belief, self._seen(closure))

    def add_closure(self, closure: Closure, position: Array, doubt_nats: float) -> ClosureUpdate:
        """Take the newest keyframe's closure, and return those that are now accepted.

        The belief counts against it for at most `doubt_nats`, which is low if a kidnap is likely.
        """
        seen = self._seen(closure)
        by_belief = self._cycle(self._belief, seen)
        odometry_nats = self.drift.evidence(by_belief)
        continued, cycle = None, None
        for rival in self._rivals:
            cycle = self._cycle(rival, seen)
            fits = cycle and self.drift.fits(cycle, faulty=True)
            is_free = odometry_nats <= 0 or closure.appearance.is_shape_only
            if fits and (is_free or self.drift.evidence(cycle) > odometry_nats):
                continued = rival
                self._rivals.remove(rival)
                break
        track = Track.at(self._fused(cycle if continued else by_belief, seen))
        if continued:
            track.pending = continued.pending
            track.support = continued.support
        track.pending.append(closure)
        track.support.add(closure.match, closure.appearance, position)
        is_recent = self._belief is not None and len(self._belief.path.poses) <= PATIENCE
        is_suggested = self._doubt is Doubt.SUGGESTED
        continues_belief = is_recent and odometry_nats > 0 and not (continued or is_suggested)
        least_nats = 0.0 if self.doubt else min(max(doubt_nats, MIN_ODOMETRY_NATS), 0.0)
        if by_belief and abs(by_belief.error[2]) > STOREY_M and self._has_climbed:
            least_nats = -np.inf
        if not continues_belief and track.support.margin_nats(max(odometry_nats, least_nats)) < 0:
            self._rivals = [track, *self._rivals][:OPEN_CLUSTERS]
            return ClosureUpdate(reason=why_waiting(max(odometry_nats, least_nats)))
        self._belief = Track.at(track.odometry_edge)
        self._rivals = []
        if is_suggested:
            self._doubt = Doubt.NONE
        elif odometry_nats < 0 and least_nats > MIN_ODOMETRY_NATS:
            self._doubt = Doubt.JUMPED
            self._steps_since_jump = 0
        return ClosureUpdate(tuple(track.pending))

    def _votes(self, index: KeyframeIndex) -> tuple[int, int]:
        return self._level_votes, self._graph.levelling.votes(self._graph.nodes[index])

    def _seen(self, closure: Closure) -> OdometryEdge:
        votes = self._votes(closure.match)
        return OdometryEdge(
            closure.match, *levelled(closure.match_from_query, closure.covariance, *votes)
        )

    def _path(self, track: Track | None, index: KeyframeIndex) -> Path | None:
        path = self._acceptance.path(index, track.odometry_edge.parent) if track else None
        return None if track is None or path is None else track.path.after(path)

    def _cycle(self, track: Track | None, seen: OdometryEdge) -> Cycle | None:
        path = self._path(track, seen.parent)
        if path is None:
            return None
        return self.drift.cycle(path, seen.parent_from_base, seen.covariance)

    def _fused(self, cycle: Cycle | None, seen: OdometryEdge) -> OdometryEdge:
        """A Kalman update, since a closure that is not metric is far vaguer than the belief."""
        if cycle is None or not self.drift.fits(cycle):
            return seen
        expected, prior = self.drift.predict(cycle.path)
        error = to_motion(invert(expected) @ seen.parent_from_base)
        gain = np.linalg.solve(prior + self.drift.noise.closures * seen.covariance, prior).T
        covariance = gain @ seen.covariance
        pose = expected @ from_motion(gain @ error)
        # Through a rotation vector, so that rounding cannot build up over a day of updates.
        pose = from_motion(to_motion(pose))
        votes = self._votes(seen.parent)
        return OdometryEdge(seen.parent, *levelled(pose, (covariance + covariance.T) / 2, *votes))
