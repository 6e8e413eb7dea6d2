"""Compares a keyframe with what the map says that the robot should see from its supposed pose."""

import math
from collections import deque
from collections.abc import Callable
from statistics import median

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.drift.floors import STOREY_M
from catslam_ros.drift.model import Cycle
from catslam_ros.geometry.edge import position_sigma_m
from catslam_ros.geometry.poses import angle_rad, distance_m, invert
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, OdometryEdge
from catslam_ros.sessions.continuity import is_relit
from catslam_ros.sessions.localiser import Localiser
from catslam_ros.sessions.relocalisation import SUGGESTION_M, SUGGESTION_RAD
from catslam_ros.sessions.retention import PASS_GAP

VIEWS = 3
REACH_STEPS = 2.0
"""A kept view should match if it is within this many of the robot's own steps, and turns."""
PARKED_M = 0.05
MAX_SIGMA_M = 1.5
"""From a vaguer pose, the map cannot say what should be in view."""
EVEN_RATIO, SPREAD = 0.45, 1.8
"""Matches with the expected view, over those with the previous keyframe. At the right pose this is
nearly always above their product, and at a wrong one below their quotient."""
MAX_OBJECTION, FORGIVEN_PER_VIEW = 3.0, 0.25
"""An objection fades by the second at each keyframe where the camera has nothing to compare."""


class ExpectedViews:
    """The source of evidence for `KidnapDetector`."""

    def __init__(
        self,
        graph: FactorGraph,
        localiser: Localiser,
        fetch: Callable[[int], Keyframe | None],
        turn_deg: float,
    ) -> None:
        self._graph = graph
        self._localiser = localiser
        self._fetch = fetch
        self._turn_rad = math.radians(turn_deg)
        self._steps_m: deque[float] = deque(maxlen=PASS_GAP)
        self._has_moved = False
        self._objection = 0.0
        """The camera's against the laser, in missed views."""

    def advance(self, step: OdometryEdge) -> bool:
        """Take a step. Returns whether it is so short that the views at its ends should match."""
        moved_m = distance_m(step.parent_from_base)
        turned_rad = angle_rad(step.parent_from_base)
        usual_m = median(self._steps_m or [0.0])
        if moved_m > PARKED_M:
            self._steps_m.append(moved_m)
        self._has_moved = turned_rad > self._turn_rad / 2 or moved_m > max(usual_m / 2, PARKED_M)
        return moved_m <= max(usual_m, PARKED_M) and turned_rad <= self._turn_rad

    def compare(
        self,
        keyframe: Keyframe,
        overlaps: tuple[float, float] | None,
        closure: Closure | None,
        is_doubted: bool,
    ) -> tuple[float, bool]:
        """How far the expected view is missing, from -1 to 1, and whether another place is seen.

        The same view again says nothing new. Unless the pose `is_doubted` or a closure contradicts
        it, no kept view is read, which saves the time.
        """
        if not self._has_moved:
            return 0.0, False
        drift = self._localiser.drift
        has_rival = False
        if cycle := closure and self._localiser.cycle(closure):
            if drift.fits(cycle) and drift.evidence(cycle) > 0:
                return -1.0, False
            has_rival = _is_elsewhere(cycle) and not drift.fits(cycle)
        is_due = is_doubted or has_rival
        edge = self._localiser.odometry_edge
        if not (overlaps and is_due and edge):
            return 0.0, has_rival
        if not (views := self._expected(keyframe, overlaps[0], edge, self._is_sure)):
            return 0.0, has_rival
        # A repeated floor matches fairly well everywhere, so the view must stand up to a rival too.
        rival = self._fetch(closure.match) if closure and has_rival else None
        least = _matches(keyframe, rival) if rival else 0
        return _missed(keyframe, views, overlaps, least), has_rival

    def refutes(
        self, keyframe: Keyframe, overlaps: tuple[float, float] | None, closure: Closure
    ) -> bool:
        """Whether the camera has lately missed what it should see, if a laser's closure is true."""
        edge = OdometryEdge(closure.match, closure.match_from_query, closure.covariance)

        def is_near(index: KeyframeIndex) -> bool:
            return abs(index - closure.match) < PASS_GAP

        views = self._expected(keyframe, overlaps[0], edge, is_near) if overlaps else []
        missed = _missed(keyframe, views, overlaps) if overlaps and views else -FORGIVEN_PER_VIEW
        self._objection = min(max(self._objection + missed, 0.0), MAX_OBJECTION)
        return self._objection >= 1

    def _is_sure(self, index: KeyframeIndex) -> bool:
        path = self._localiser.path_from(index)
        drift = self._localiser.drift
        return path is not None and position_sigma_m(drift.predict(path)[1]) <= MAX_SIGMA_M

    def _expected(
        self,
        keyframe: Keyframe,
        overlap: float,
        edge: OdometryEdge,
        is_sure: Callable[[KeyframeIndex], bool],
    ) -> list[Keyframe]:
        """The nearest keyframes of earlier passes that face the same way, in the same light."""
        graph = self._graph
        map_from_base = graph.map_from_end(edge)
        indices, distances_m, cosines = graph.around(map_from_base)
        max_turn_rad = REACH_STEPS * self._turn_rad
        is_near = distances_m <= REACH_STEPS * np.median(self._steps_m or [PARKED_M])
        rows = np.flatnonzero(is_near & (cosines > math.cos(max_turn_rad)))
        views: list[Keyframe] = []
        for index in indices[rows[np.argsort(distances_m[rows])]].tolist():
            if angle_rad(invert(graph.map_from_base(index)) @ map_from_base) > max_turn_rad:
                continue
            view = self._fetch(index) if is_sure(index) else None
            if view is None or len(view.rig) != len(keyframe.rig):
                continue
            is_recent = view.session == keyframe.session and index > keyframe.index - PASS_GAP
            if not (is_recent or is_relit(view, keyframe, overlap)):
                views.append(view)
            if len(views) == VIEWS:
                break
        return views


def _missed(
    keyframe: Keyframe, views: list[Keyframe], overlaps: tuple[float, float], least: int = 0
) -> float:
    matches = max(_matches(keyframe, view) for view in views)
    low, high = (math.log(EVEN_RATIO * max(each, least) / matches, SPREAD) for each in overlaps)
    return min(max(low, min(high, 0.0), -1.0), 1.0)


def _matches(first: Keyframe, second: Keyframe) -> int:
    return max(hamming.count_distinct(first.features.descriptors, second.features.descriptors), 1)


def _is_elsewhere(cycle: Cycle) -> bool:
    """Another floor is not, since odometry that reports a lift is believed."""
    moved_m, turned_rad = np.linalg.norm(cycle.error[:3]), np.linalg.norm(cycle.error[3:])
    is_far = moved_m > SUGGESTION_M or turned_rad > SUGGESTION_RAD
    return bool(is_far and abs(cycle.error[2]) <= STOREY_M)
