"""Keyframe redundancy: a third pass over a place need not be kept."""

from collections import defaultdict

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry.poses import invert
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.records.closures import Closure, ClosureUpdate
from catslam_ros.records.keyframes import KeyframeIndex, OdometryEdge

# A closure covers this many keyframes on each side of its ends.
REACH = 2
# Keyframes that are further apart than this belong to different passes.
PASS_GAP = 20
# Keeping stops after STREAK closures onto revisited places, with gaps of at most STREAK_GAP.
STREAK = 5
STREAK_GAP = 2
SAME_HEADING = np.cos(np.radians(45))
# Facing the other way makes a view as different as standing this far off.
HALF_TURN_M = 2.0


class KeyframeRedundancy:
    """A keyframe redundancy test, from the places that accepted closures show were passed twice."""

    def __init__(self) -> None:
        self._queries_at: defaultdict[int, set[int]] = defaultdict(set)
        self._streak = 0
        self._latest = 0

    def record(self, update: ClosureUpdate) -> None:
        """Apply an update of the closures between kept keyframes."""
        for closure in update.accepted:
            for end in (closure.match, closure.query):
                self._queries_at[end].add(closure.query)
        for closure in update.withdrawn:
            for end in (closure.match, closure.query):
                self._queries_at[end].discard(closure.query)

    def is_enough(self, closure: Closure) -> bool:
        """Count the newest keyframe's accepted closure, and say whether keeping may stop."""
        # The pass that is under way has just marked these places itself, and does not count.
        well_known = any(
            query < closure.query - PASS_GAP
            for place in range(closure.match - REACH, closure.match + REACH + 1)
            for query in self._queries_at.get(place, ())
        )
        if closure.query - self._latest > STREAK_GAP + 1:
            self._streak = 0
        self._streak, self._latest = self._streak + 1 if well_known else 0, closure.query
        return self._streak >= STREAK


def passes_at(graph: FactorGraph, map_from_base: Pose, radius_m: float) -> int:
    """How many kept passes went by this place, facing the same way."""
    indices, distances_m, cosines = graph.around(map_from_base)
    near = indices[(distances_m < radius_m) & (cosines > SAME_HEADING)]
    return int(len(near) and 1 + np.count_nonzero(np.diff(near) > PASS_GAP))


def from_nearest(graph: FactorGraph, edge: OdometryEdge) -> OdometryEdge:
    """The same pose, from the kept keyframe with the most similar view."""
    map_from_base = graph.map_from_base(edge.parent) @ edge.parent_from_base
    indices, distances_m, cosines = graph.around(map_from_base)
    parent = KeyframeIndex(int(indices[np.argmin(distances_m + HALF_TURN_M * (1 - cosines) / 2)]))
    parent = parent if graph.is_anchored(parent) else edge.parent
    offset = invert(graph.map_from_base(parent)) @ map_from_base
    return OdometryEdge(parent, offset, edge.covariance)
