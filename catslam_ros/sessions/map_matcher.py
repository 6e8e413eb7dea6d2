"""Closes loops by proximity: matches each keyframe's scan where the graph says it is.

With no pose to go by, it searches the whole map.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.drift.floors import STOREY_M
from catslam_ros.geometry.clouds import thin
from catslam_ros.geometry.edge import position_sigma_m
from catslam_ros.geometry.laser_scans import LaserScan
from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.se2 import Pose2
from catslam_ros.geometry.planar.search import CELL_M, Window
from catslam_ros.geometry.poses import distance_m
from catslam_ros.graph.acceptance import Acceptance
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.records.closures import MAX_WORD_LEAD_NATS, Appearance, Closure, StampedClosure
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.sessions.localiser import Localiser
from catslam_ros.sessions.parallel_paths import ran_beside
from catslam_ros.sessions.relocalisation import SUGGESTION_M, SUGGESTION_RAD, agrees
from catslam_ros.verification.laser.matcher import (
    BASIN_M,
    BASIN_RAD,
    HALF_TURN_M,
    NEIGHBOURS,
    ScanMatch,
    ScanMatcher,
)

NEAR_M = 2.5
"""A keyframe that is further from the robot is no revisit, though its walls may be in view."""
MAX_SCALE = 2.0
"""Out of doors that grows with the scene, up to so many times: to the far lane of a road."""
RECENT_M, MAX_RECENT_KEYFRAMES = 3 * NEAR_M, 200
SIGMAS = 3.0
SLIP_M = 1.0
"""A search reaches this much further, since odometry may slip by more than it knows."""
MAX_CONTRADICTED_M = 3.0
"""From a vaguer pose, the robot may as well be on new ground."""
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
    is_strained: bool = False
    """Whether its fit here conflicts enough for another place to fit better."""
    is_contradicted: bool = False
    """Whether the robot should be on a mapped path, and sees through that map's walls."""


class MapMatcher:
    """The source of the laser closures that no detector named."""

    def __init__(
        self,
        graph: FactorGraph,
        acceptance: Acceptance,
        localiser: Localiser,
        fetch: Callable[[int], Keyframe | None],
    ) -> None:
        self._graph = graph
        self._acceptance = acceptance
        self._localiser = localiser
        self._matcher = ScanMatcher(fetch)
        self._whole: tuple[dict[KeyframeIndex, Pose2], Array] = {}, np.zeros((0, 5))

    def remember(self, kept: Keyframe) -> None:
        self._matcher.remember(kept)

    def nearby(self, keyframe: Keyframe, scan: LaserScan, is_keeping: bool) -> Proposal:
        """Match against the earlier passes near the robot."""
        before = self._first_recent(keyframe, scan, is_keeping)
        near_m = NEAR_M * min(scan.scale, MAX_SCALE)
        contradicted = []
        for match in self._passes(before, near_m, is_keeping):
            if (path := self._localiser.path_from(match)) is None:
                continue
            predicted, covariance = self._localiser.drift.predict(path)
            guess = se2.of(predicted)
            reach_m = min(SIGMAS * position_sigma_m(covariance), MAX_REACH_M)
            reach_rad = SIGMAS * math.sqrt(covariance[5, 5])
            is_sure = reach_m <= BASIN_M * scan.scale and reach_rad <= BASIN_RAD
            found = self._matcher.fit(scan, match, guess, before) if is_sure else None
            if found is None or found.is_contradicted:
                reach_m += SLIP_M
                window = Window(guess, reach_m, reach_m, reach_rad + BASIN_RAD)
                placed = self._matcher.along(match, NEIGHBOURS + int(2 * reach_m), before)
                found = self._matcher.search(scan, placed, window, before)
                is_wrong = found is None or found.is_contradicted
                contradicted.append(is_wrong and reach_m <= MAX_CONTRADICTED_M)
            if found and found.stands and math.hypot(*found.fit.pose[:2]) <= near_m + BASIN_M:
                closure = _closure(keyframe, found, NEARBY_VIEWS)
                if not self.is_next_door(keyframe, scan, closure, is_keeping):
                    return Proposal(closure, found.is_strained)
        is_contradicted = bool(contradicted) and all(contradicted)
        return Proposal(None, is_contradicted, is_contradicted)

    def is_next_door(
        self, keyframe: Keyframe, scan: LaserScan, closure: Closure, is_keeping: bool
    ) -> bool:
        """Whether a closure that moves the robot far may be to a twin, such as the next aisle."""
        graph = self._graph
        if (edge := self._localiser.odometry_edge) is None:
            return False
        here, there = graph.map_from_end(edge), graph.map_from_query(closure)
        shift = (there - here)[:2, 3]
        if not SLIP_M < (shift_m := math.hypot(*shift)) < MAX_REACH_M + NEAR_M:
            return False
        if is_keeping and ran_beside(graph, self._acceptance, graph.nodes[closure.match], shift):
            return True
        before = self._first_recent(keyframe, scan, is_keeping)
        indices, distances_m, _ = graph.around(here)
        near = indices[(distances_m < 2 * shift_m + NEAR_M) & (indices < before)].tolist()
        label = graph.components.label
        placed = {
            i: se2.of(graph.map_from_base(i)) for i in near if label(i) == label(closure.match)
        }
        window = Window(se2.of(there), 2 * shift_m, 2 * shift_m, BASIN_RAD)
        best = self._matcher.search(scan, placed, window, before) if placed else None
        return not (
            best
            and best.lead
            and agrees(
                closure, graph.map_from_base(best.match) @ best.alignment().match_from_query, graph
            )
        )

    def anywhere(
        self, keyframe: Keyframe, scan: LaserScan, anchored: Array, around: KeyframeIndex | None
    ) -> Proposal:
        """The one place among these keyframes where the scan fits.

        In a very large map, only the district `around` a keyframe is searched, if one is given.
        """
        placed, _ = self._whole_map(anchored)
        if not placed:
            return Proposal()
        stations = np.array(list(placed.values()))[:, :2]
        low, high = stations.min(axis=0) - NEAR_M, stations.max(axis=0) + NEAR_M
        side_m = MAX_SIDE_M * scan.scale
        if around is not None and around in placed:
            low = np.maximum(low, np.subtract(placed[around][:2], side_m / 2))
            high = np.minimum(high, np.add(placed[around][:2], side_m / 2))
        elif np.prod(high - low) > side_m**2:
            return Proposal()
        (x, y), (reach_x_m, reach_y_m) = (low + high) / 2, (high - low) / 2
        return self._search(keyframe, scan, Window((x, y, 0.0), reach_x_m, reach_y_m, math.pi))

    def near(
        self, keyframe: Keyframe, scan: LaserScan, anchored: Array, suggested: Pose
    ) -> Proposal:
        """The same, in the area around a suggested pose."""
        self._whole_map(anchored)
        window = Window(se2.of(suggested), 2 * SUGGESTION_M, 2 * SUGGESTION_M, 3 * SUGGESTION_RAD)
        return self._search(keyframe, scan, window)

    def _search(self, keyframe: Keyframe, scan: LaserScan, window: Window) -> Proposal:
        placed, points = self._whole
        heights_m = self._graph.positions()[[self._graph.nodes[index] for index in placed], 2]
        found = self._matcher.search(scan, placed, window, keyframe.index, points, heights_m)
        if found is None or not found.stands:
            return Proposal()
        return Proposal(_closure(keyframe, found, 1.0), found.is_strained)

    def _first_recent(self, keyframe: Keyframe, scan: LaserScan, is_keeping: bool) -> int:
        """From this index on, the keyframes are of the stretch that the robot is still on."""
        index = keyframe.index
        edge = self._localiser.odometry_edge if is_keeping else None
        driven_m = 0.0
        recent_m = RECENT_M * min(scan.scale, MAX_SCALE)
        while edge and (driven_m := driven_m + distance_m(edge.parent_from_base)) < recent_m:
            if index - edge.parent > NEIGHBOURS or keyframe.index - index > MAX_RECENT_KEYFRAMES:
                break  # The keyframes between were not kept, or the robot only turns.
            index = edge.parent
            edge = self._graph.odometry.get(index)
        return index

    def _passes(self, before: int, near_m: float, is_keeping: bool) -> Iterator[KeyframeIndex]:
        """The most similar keyframe of each pass within reach.

        A graph gains most from the pass to which the robot's relation is vaguest. Among sure ones
        the oldest comes first, so that later passes are seen to add nothing.
        """
        graph = self._graph
        if (edge := self._localiser.odometry_edge) is None:
            return
        map_from_base = graph.map_from_end(edge)
        indices, distances_m, cosines = graph.around(map_from_base)
        rows = np.flatnonzero((distances_m < near_m + MAX_REACH_M) & (indices < before))
        if not len(rows):
            return
        sigmas_m = self._localiser.sigmas_m(rows)
        is_near = distances_m[rows] < near_m + np.minimum(SIGMAS * sigmas_m, MAX_REACH_M)
        is_near &= np.abs(graph.positions()[rows, 2] - map_from_base[2, 3]) < STOREY_M + sigmas_m
        is_near &= np.isfinite(sigmas_m)
        rows, sigmas_m = rows[is_near], sigmas_m[is_near]
        unlike_m = distances_m[rows] + HALF_TURN_M * (1 - cosines[rows]) / 2
        passes = np.cumsum(np.diff(rows, prepend=rows[:1]) > NEIGHBOURS)
        order = np.lexsort((unlike_m, passes))
        best = order[np.diff(passes, prepend=-1) > 0]
        vagueness_m = np.maximum(sigmas_m[best], BASIN_M / SIGMAS)
        best = best[np.argsort(-vagueness_m if is_keeping else unlike_m[best], kind="stable")]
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


def _closure(query: Keyframe, found: ScanMatch, views: float) -> StampedClosure:
    """Like words, a scan alone never leads by enough, since an exact look-alike fits too."""
    aligned = found.alignment()
    pose = aligned.match_from_query
    lead_nats = MAX_WORD_LEAD_NATS
    seen = Appearance(lead_nats, views * found.view_nats, is_shape_only=True)
    return StampedClosure(
        query.index, found.match, lead_nats, bool(pose[0, 0] < 0), "icp", aligned.inliers, True,
        pose, aligned.covariance, seen, query_session=query.session, query_stamp_ns=query.stamp_ns,
    )  # fmt: skip
