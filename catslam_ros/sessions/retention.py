"""Decides which keyframes are kept. A third pass over a place adds nothing to the map."""

from collections import defaultdict

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry.poses import distance_m, invert
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.records.closures import Closure, ClosureUpdate
from catslam_ros.records.keyframes import KeyframeIndex, OdometryEdge
from catslam_ros.sessions.localiser import Doubt

# A closure covers this many keyframes on each side of its ends.
REACH = 2
# Keyframes that are further apart than this belong to different passes.
PASS_GAP = 20
# Keeping stops after STREAK closures onto revisited places, with gaps of at most STREAK_GAP.
STREAK = 5
STREAK_GAP = 2
# Keeping resumes after more keyframes than this without an accepted closure; later if in doubt.
MAX_MISSES = 5
MAX_MISSES_IN_DOUBT = 12
# Where so many passes were kept and closures still fail, one more would not help.
MAX_PASSES = 4
SAME_HEADING = np.cos(np.radians(45))
# Facing the other way makes a view as different as standing this far off.
HALF_TURN_M = 2.0


class Retention:
    """Whether keyframes are being kept, by the places that closures show were passed twice."""

    def __init__(self, graph: FactorGraph, spacing_m: float) -> None:
        self.is_keeping = True
        self.misses = 0
        """Keyframes since the last accepted closure."""
        self._graph = graph
        self._spacing_m = spacing_m
        self._queries_at: defaultdict[int, set[int]] = defaultdict(set)
        self._streak = 0
        self._latest = 0

    def start_session(self) -> None:
        self.is_keeping = True
        self.count_kept(has_closed=False)

    def count_kept(self, has_closed: bool) -> None:
        self.misses = 0 if has_closed else MAX_MISSES_IN_DOUBT

    def record(self, update: ClosureUpdate) -> None:
        """Apply an update of the closures between kept keyframes."""
        for closure in update.accepted:
            for end in (closure.match, closure.query):
                self._queries_at[end].add(closure.query)
        for closure in update.withdrawn:
            for end in (closure.match, closure.query):
                self._queries_at[end].discard(closure.query)

    def is_redundant(self, closure: Closure) -> bool:
        """Count the newest keyframe's accepted closure, and say whether keeping may stop."""
        # The pass that is under way has just marked these places itself, and does not count.
        well_known = any(
            query < closure.query - PASS_GAP
            for place in range(closure.match - REACH, closure.match + REACH + 1)
            for query in self._queries_at.get(place, ())
        )
        if closure.query - self._latest > STREAK_GAP + 1:
            self._streak = 0
        self._streak = self._streak + 1 if well_known else 0
        self._latest = closure.query
        return self._streak >= STREAK

    def has_missed_enough(self, doubt: Doubt) -> bool:
        return self.misses > (MAX_MISSES_IN_DOUBT if doubt else MAX_MISSES)

    def has_enough_passes(self, map_from_base: Pose, step: OdometryEdge) -> bool:
        """Whether `MAX_PASSES` kept passes went by this place, facing the same way."""
        radius_m = 2 * max(self._spacing_m, distance_m(step.parent_from_base))
        indices, distances_m, cosines = self._graph.around(map_from_base)
        near = indices[(distances_m < radius_m) & (cosines > SAME_HEADING)]
        return 1 + int(np.count_nonzero(np.diff(near) > PASS_GAP)) >= MAX_PASSES


def from_nearest(graph: FactorGraph, edge: OdometryEdge) -> OdometryEdge:
    """The same pose, from the kept keyframe with the most similar view."""
    map_from_base = graph.map_from_end(edge)
    indices, distances_m, cosines = graph.around(map_from_base)
    parent = KeyframeIndex(int(indices[np.argmin(distances_m + HALF_TURN_M * (1 - cosines) / 2)]))
    parent = parent if graph.components.is_anchored(parent) else edge.parent
    offset = invert(graph.map_from_base(parent)) @ map_from_base
    return OdometryEdge(parent, offset, edge.covariance)
