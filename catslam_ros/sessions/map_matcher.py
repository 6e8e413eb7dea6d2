"""Closes loops by proximity: matches each keyframe's planar scan where the graph says it is.

With no pose to go by, it searches the whole map.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.drift.floors import STOREY_M
from catslam_ros.geometry.clouds import thin
from catslam_ros.geometry.edge import position_sigma_m
from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.scans import PlanarScan
from catslam_ros.geometry.planar.se2 import Pose2
from catslam_ros.geometry.planar.search import CELL_M, Window
from catslam_ros.geometry.poses import distance_m
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.records.closures import MAX_WORD_LEAD_NATS, Appearance, Closure, StampedClosure
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.sessions.localiser import Localiser
from catslam_ros.sessions.relocalisation import SUGGESTION_M, SUGGESTION_RAD, agrees
from catslam_ros.verification.laser.planar import (
    BASIN_M,
    BASIN_RAD,
    HALF_TURN_M,
    NEIGHBOURS,
    ScanMatch,
    ScanMatcher,
)

NEAR_M = 2.5
"""A keyframe that is further from the robot is no revisit, though its walls may be in view."""
RECENT_M, MAX_RECENT_KEYFRAMES = 3 * NEAR_M, 200
SIGMAS = 3.0
MAX_REACH_M = 15.0
"""Of a search. A vaguer pose is left to the particles."""
NEARBY_VIEWS = 1.6
"""A scan that has no rival nearby counts as so many views, so that three accept a crossing."""
PASSES = 2
"""So many passes are tried for one keyframe."""
MAX_SIDE_M = 400.0
"""A larger map takes seconds to search whole."""


class Proposal(NamedTuple):
    """What a keyframe's scan shows about the supposed pose."""

    closure: StampedClosure | None = None
    is_contradicted: bool = False
    """Whether the robot should be on a mapped path, and sees through that map's walls."""


class MapMatcher:
    """The source of the laser closures that no detector named."""

    def __init__(
        self, graph: FactorGraph, localiser: Localiser, fetch: Callable[[int], Keyframe | None]
    ) -> None:
        self._graph = graph
        self._localiser = localiser
        self._matcher = ScanMatcher(fetch)
        self._whole: tuple[dict[KeyframeIndex, Pose2], Array] = {}, np.zeros((0, 5))

    def remember(self, kept: Keyframe) -> None:
        self._matcher.remember(kept)

    def nearby(self, keyframe: Keyframe, scan: PlanarScan, is_keeping: bool) -> Proposal:
        """Match against the earlier passes near the robot."""
        before = self._first_recent(keyframe) if is_keeping else keyframe.index
        contradicted = []
        for match in self._passes(before, is_keeping):
            if (path := self._localiser.path_from(match)) is None:
                continue
            predicted, covariance = self._localiser.drift.predict(path)
            guess = se2.of(predicted)
            reach_m = min(SIGMAS * position_sigma_m(covariance), MAX_REACH_M)
            reach_rad = SIGMAS * math.sqrt(covariance[5, 5])
            found = None
            if reach_m <= BASIN_M and reach_rad <= BASIN_RAD:
                found = self._matcher.fit(scan, match, guess, before)
                if found and found.stands and _is_near(found):
                    return Proposal(_closure(keyframe, found, is_predicted=True))
                if not (found and found.is_contradicted):
                    continue
            # The odometry may have slipped by more than it knows.
            reach_m += SUGGESTION_M
            window = Window(guess, reach_m, reach_m, reach_rad + BASIN_RAD)
            placed = self._matcher.along(match, NEIGHBOURS + int(2 * reach_m), before)
            best = self._matcher.search(scan, placed, window, before)
            if best and best.stands and _is_near(best):
                return Proposal(_closure(keyframe, best, is_predicted=True))
            contradicted.append(
                reach_m <= 3 * SUGGESTION_M and (best is None or best.is_contradicted)
            )
        return Proposal(None, bool(contradicted) and all(contradicted))

    def anywhere(
        self,
        keyframe: Keyframe,
        scan: PlanarScan,
        anchored: Array,
        near: Pose | None,
        around: KeyframeIndex | None,
    ) -> StampedClosure | None:
        """The one place where the scan fits, among the `anchored` keyframes or `near` a pose.

        In a very large map, only the district `around` a keyframe is searched, if one is given.
        """
        placed, points = self._whole_map(anchored)
        if not len(points):
            return None
        if near is None:
            stations = np.array(list(placed.values()))[:, :2]
            low, high = stations.min(axis=0) - NEAR_M, stations.max(axis=0) + NEAR_M
            if around is not None and around in placed:
                low = np.maximum(low, np.subtract(placed[around][:2], MAX_SIDE_M / 2))
                high = np.minimum(high, np.add(placed[around][:2], MAX_SIDE_M / 2))
            elif np.prod(high - low) > MAX_SIDE_M**2:
                return None
            (x, y), (reach_x_m, reach_y_m) = (low + high) / 2, (high - low) / 2
            window = Window((x, y, 0.0), reach_x_m, reach_y_m, math.pi)
        else:
            window = Window(se2.of(near), 2 * SUGGESTION_M, 2 * SUGGESTION_M, 3 * SUGGESTION_RAD)
        found = self._matcher.search(scan, placed, window, keyframe.index, points)
        return _closure(keyframe, found, is_predicted=False) if found and found.stands else None

    def _first_recent(self, keyframe: Keyframe) -> int:
        """From this index on, the keyframes are of the stretch that the robot is still on."""
        index = keyframe.index
        edge = self._localiser.odometry_edge
        driven_m = 0.0
        while edge and (driven_m := driven_m + distance_m(edge.parent_from_base)) < RECENT_M:
            if index - edge.parent > NEIGHBOURS or keyframe.index - index > MAX_RECENT_KEYFRAMES:
                break  # The keyframes between were not kept, or the robot only turns.
            index = edge.parent
            edge = self._graph.odometry.get(index)
        return index

    def _passes(self, before: int, is_keeping: bool) -> Iterator[KeyframeIndex]:
        """The most similar keyframe of each pass within reach.

        A graph gains most from the pass to which the robot's relation is vaguest.
        """
        graph = self._graph
        if (edge := self._localiser.odometry_edge) is None:
            return
        map_from_base = graph.map_from_end(edge)
        indices, distances_m, cosines = graph.around(map_from_base)
        rows = np.flatnonzero((distances_m < NEAR_M + MAX_REACH_M) & (indices < before))
        if not len(rows):
            return
        sigmas_m = self._localiser.sigmas_m(rows)
        is_near = distances_m[rows] < NEAR_M + np.minimum(SIGMAS * sigmas_m, MAX_REACH_M)
        is_near &= np.abs(graph.positions()[rows, 2] - map_from_base[2, 3]) < STOREY_M + sigmas_m
        is_near &= np.isfinite(sigmas_m)
        rows, sigmas_m = rows[is_near], sigmas_m[is_near]
        unlike_m = distances_m[rows] + HALF_TURN_M * (1 - cosines[rows]) / 2
        passes = np.cumsum(np.diff(rows, prepend=rows[:1]) > NEIGHBOURS)
        order = np.lexsort((unlike_m, passes))
        best = order[np.diff(passes, prepend=-1) > 0]
        best = best[np.argsort(-sigmas_m[best] if is_keeping else unlike_m[best], kind="stable")]
        matches = [index for index in indices[rows[best]].tolist() if self._matcher.has_scan(index)]
        yield from matches[:PASSES]

    def _whole_map(self, anchored: Array) -> tuple[dict[KeyframeIndex, Pose2], Array]:
        indices = [index for index in anchored.tolist() if index in self._graph]
        placed = {index: se2.of(self._graph.map_from_base(index)) for index in indices}
        if placed != self._whole[0]:
            points = self._matcher.points(placed)
            # The third axis keeps the two faces of a wall apart.
            spots = np.column_stack(
                [points[:, :2], CELL_M * np.arctan2(points[:, 3], points[:, 2])]
            )
            self._whole = placed, points[thin(spots, CELL_M / 2, len(spots))[0]]
        return self._whole


def combined(
    own: Closure, verified: Closure | None, graph: FactorGraph
) -> tuple[Closure, Closure | None]:
    """A scan's closure, with the evidence of a verified one of the same place. Or else both."""
    if verified is None or verified.match not in graph:
        return own, None
    if verified.match != own.match and not agrees(verified, graph.map_from_query(own), graph):
        return own, verified
    ours, theirs = own.appearance, verified.appearance
    lead_nats = max(ours.lead_nats, theirs.lead_nats)
    view_nats = theirs.view_nats if theirs.view_nats < 0 else max(ours.view_nats, theirs.view_nats)
    seen = Appearance(lead_nats, view_nats, theirs.clarity)
    return replace(own, log_odds=max(own.log_odds, verified.log_odds), measured=seen), None


def _is_near(found: ScanMatch) -> bool:
    return math.hypot(*found.fit.pose[:2]) <= NEAR_M + BASIN_M


def _closure(query: Keyframe, found: ScanMatch, is_predicted: bool) -> StampedClosure:
    """Like words, a scan alone never leads by enough, since an exact look-alike fits too."""
    aligned = found.alignment()
    pose = aligned.match_from_query
    lead_nats = MAX_WORD_LEAD_NATS
    view_nats = found.view_nats * (NEARBY_VIEWS if is_predicted else 1.0)
    seen = Appearance(lead_nats, view_nats, is_predicted=is_predicted)
    return StampedClosure(
        query.index, found.match, lead_nats, bool(pose[0, 0] < 0), "icp", aligned.inliers, True,
        pose, aligned.covariance, seen, query_session=query.session, query_stamp_ns=query.stamp_ns,
    )  # fmt: skip
