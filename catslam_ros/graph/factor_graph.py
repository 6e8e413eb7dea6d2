"""The pose graph: kept metric keyframes, optimised over odometry edges and accepted closures."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

import numpy as np

from catslam_ros.arrays import Array, Growing, Pose
from catslam_ros.drift.levelling import Levelling
from catslam_ros.drift.model import DriftModel
from catslam_ros.drift.network import Path
from catslam_ros.geometry.edge import Edge, carried
from catslam_ros.graph.components import connected_parts
from catslam_ros.graph.consistency.evidence import ENOUGH_NATS, appearance_odds
from catslam_ros.graph.consistency.filter import Cluster, ConsistencyFilter
from catslam_ros.graph.decimation import GraphDecimation
from catslam_ros.graph.solver import Smoother
from catslam_ros.records.closures import Closure, ClosureUpdate, Kidnap
from catslam_ros.records.keyframes import KeyframeIndex, KeyframeSummary, OdometryEdge

# A small graph gives every closure a factor and a solve. As it grows, the keyframes between a
# cluster's factors, and between solves, rise by one for every so many, up to a limit.
KEYFRAMES_PER_GAP = 200
MAX_GAP = 20
SUSPECT_NATS = 2.0
"""When a kidnap is found, each edge whose odds are within this of the likeliest one's is cut."""
STOREY_M = 1.0
"""A reported change of height is believed, even though the view breaks in every lift."""


class FactorGraph:
    """The incremental pose graph of the kept metric keyframes, in the map frame.

    Keyframes go by their index here, and by their number from 0 in the consistency filter and the
    solver. A keyframe with no odometry edge is the root of a tree of such edges. Closures join
    trees into parts, and the first root of each part is fixed. `revision` changes when any pose but
    the newest does.
    """

    def __init__(self, places: Sequence[KeyframeSummary], closures: Sequence[Closure]) -> None:
        self.revision = 0
        self.covariance: Array = np.zeros((6, 6))
        """Of the newest keyframe."""
        self.drift, self._levelling = DriftModel(), Levelling()
        self._consistency, self._smoother = ConsistencyFilter(self.drift), Smoother()
        self._numbers: dict[int, int] = {}
        self._indices: list[KeyframeIndex] = []
        self._poses = Growing(float, 4, 4)
        self._roots: list[int] = []
        self._tree_of: list[int] = []
        self._part_of: list[int] = []
        """For each tree, the first tree of its part."""
        self._closures: dict[int, tuple[Closure, Edge]] = {}
        self._factors: dict[int, Edge] = {}
        self._bridges: dict[int, Edge] = {}
        self._last_factor: dict[tuple[Cluster, int, int], tuple[int, bool]] = {}
        """By cluster and pair of trees, so that the solver joins all that the filter joins."""
        self._unsolved: list[Edge] = []
        self._next_solve = 0
        self._has_unsolved_closure = False

        odometry_edges = [
            edge for place in places if (edge := self._enter(place.index, place.odometry_edge))
        ]
        self._decimation = GraphDecimation(len(places), odometry_edges)
        self._add_odometry(odometry_edges)
        edges = [self._edge(closure) for closure in closures]
        # Reinstate tree by tree, so that no cluster spans two sessions.
        by_tree = groupby(edges, lambda edge: self._tree_of[edge.second])
        numbers = [
            number for _, own in by_tree for number in self._consistency.reinstate(list(own))
        ]
        self._closures.update(zip(numbers, zip(closures, edges, strict=True), strict=True))
        self._update_factors(numbers, [])
        if places:
            # After a crash each saved pose is as of its own time, so only the roots' are used.
            self._poses.add(len(places))[:] = [place.map_from_base for place in places]
            anchor_nodes = self._solve([])
            self._decimation.bend(anchor_nodes)
            self._poses.rows[:] = self._decimation.poses(anchor_nodes)

    def __contains__(self, index: KeyframeIndex) -> bool:
        return index in self._numbers

    def add(self, index: KeyframeIndex, start: OdometryEdge | Pose) -> None:
        """Add a keyframe with its odometry edge, or else with its initial pose as a new root."""
        edge = self._enter(index, start if isinstance(start, OdometryEdge) else None)
        if edge is None:
            self._poses.add(1)[0], self.covariance = start, np.zeros((6, 6))
            return
        self._add_odometry([edge])
        self._poses.append(self._poses.rows[edge.first] @ edge.first_from_second)
        before = self.covariance * (edge.first == edge.second - 1)
        self.covariance = carried(before, edge.first_from_second) + edge.covariance

    def add_closure(
        self,
        closure: Closure,
        position: Array,
        trusted: bool = False,
        replaces: Closure | None = None,
    ) -> ClosureUpdate:
        """Take a closure of the newest keyframe, which odometry puts at `position`.

        One that is `trusted` for joins two parts at once, and may take the place of another such.
        """
        if replaces:
            self._consistency.withdraw(self._number_of(replaces))
        edge = self._edge(closure)
        number = self._consistency.add_closure(edge, appearance_odds(closure), position, trusted)
        self._closures[number] = closure, edge
        return self._apply_changes()

    def withdraw(self, closure: Closure) -> ClosureUpdate:
        """Withdraw an accepted closure for good, with its cluster."""
        self._consistency.withdraw(self._number_of(closure))
        return self._apply_changes()

    def support(self, kept: Closure, closure: Closure, position: Array) -> None:
        """Credit a kept closure's cluster with a later closure, whose query was not kept."""
        support = self._consistency.cluster_of(self._number_of(kept)).support
        support.add(self._numbers[closure.match], appearance_odds(closure), position)

    def kidnap(self, suspects: Mapping[KeyframeIndex, float]) -> Kidnap | None:
        """Ask after a closure. It is a kidnap if its cluster contradicts a suspect edge enough.

        `suspects` has the log odds of a kidnap along the edge that ends at each of some keyframes.
        """
        cluster = self._consistency.cluster_of(next(reversed(self._closures)))
        is_sure = min(cluster.support.nats, -cluster.odometry_nats) >= ENOUGH_NATS
        if cluster.is_accepted or not (suspects and is_sure):
            return None
        cycle = self._consistency.cycle(cluster.closures[0])
        if cycle is None or abs(cycle.error[2]) > STOREY_M:
            return None
        edges = map(self._consistency.network.edge, cycle.path.numbers[cycle.path.is_odometry])
        crossed = suspects.keys() & {self._indices[edge.second] for edge in edges}
        best_nats = max((suspects[index] for index in crossed), default=-np.inf)
        if best_nats + min(cluster.support.nats, ENOUGH_NATS - cluster.odometry_nats) < 0:
            return None
        likely = {index for index in crossed if suspects[index] >= best_nats - SUSPECT_NATS}
        # A stretch that was driven blind is cut out whole.
        cuts = sorted(index for index in likely if not {index - 1, index + 1} <= likely)
        return Kidnap(tuple(cuts), tuple(self._closures[number][0] for number in cluster.closures))

    def solve_pending(self) -> None:
        """Solve now for the closures that were waiting for the next solve."""
        if self._has_unsolved_closure:
            self._solve([])

    def solve_if_due(self) -> None:
        """Call it for each keyframe, since the last closure of a revisit has no successor."""
        if len(self._indices) >= self._next_solve:
            self.solve_pending()

    def map_from_base(self, index: KeyframeIndex) -> Pose:
        return np.array(self._poses.rows[self._numbers[index]])

    def poses(self) -> Pose:
        return self._poses.rows.copy()

    def is_anchored(self, index: KeyframeIndex) -> bool:
        return self.component(index) == 0

    def component(self, index: KeyframeIndex) -> int:
        """The same number for all keyframes that odometry and accepted closures connect."""
        return self._part_of[self._tree_of[self._numbers[index]]]

    def path(self, first: KeyframeIndex, second: KeyframeIndex) -> Path | None:
        """The most certain one between two keyframes; None if they are in different parts."""
        return self._consistency.network.path(self._numbers[first], self._numbers[second])

    def level_votes(self, index: KeyframeIndex) -> int:
        return self._levelling.votes(self._numbers[index])

    def around(self, map_from_base: Pose) -> tuple[Array, Array, Array]:
        """Every keyframe's index, its distance from a pose, and the cosine of the angle to it."""
        poses = self._poses.rows
        distances_m = np.linalg.norm(poses[:, :3, 3] - map_from_base[:3, 3], axis=1)
        return np.array(self._indices), distances_m, poses[:, :3, 0] @ map_from_base[:3, 0]

    def _number_of(self, closure: Closure) -> int:
        return next(n for n in reversed(self._closures) if self._closures[n][0] is closure)

    def _apply_changes(self) -> ClosureUpdate:
        accepted, withdrawn = self._consistency.pop_changes()
        parts = self._part_of
        removed = self._update_factors(accepted, withdrawn)
        is_due = bool(accepted) and len(self._indices) >= self._next_solve
        if is_due or removed or len(accepted) > 1 or parts != self._part_of:
            self._solve(removed)
        return ClosureUpdate(
            accepted=tuple(self._closures[number][0] for number in accepted),
            withdrawn=tuple(self._closures[number][0] for number in withdrawn),
        )

    def _enter(self, index: KeyframeIndex, edge: OdometryEdge | None) -> Edge | None:
        number = self._numbers[index] = len(self._indices)
        self._indices.append(index)
        if edge is None:
            self._tree_of.append(len(self._roots))
            self._part_of.append(len(self._roots))
            self._roots.append(number)
            return None
        parent = self._numbers[edge.parent]
        self._tree_of.append(self._tree_of[parent])
        return Edge(parent, number, edge.parent_from_base, edge.covariance)

    def _add_odometry(self, edges: list[Edge]) -> range:
        self._levelling.add_odometry(edges)
        self._unsolved += filter(None, map(self._decimation.between_anchor_nodes, edges))
        return self._consistency.network.add(edges, odometry=True)

    def _edge(self, closure: Closure) -> Edge:
        ends = self._numbers[closure.match], self._numbers[closure.query]
        return self._levelling.closure(Edge(*ends, closure.match_from_query, closure.covariance))

    def _update_factors(self, accepted: Iterable[int], withdrawn: list[int]) -> list[Edge]:
        """Choose the closures that become factors, and return the factors to remove."""
        removed = [self._factors.pop(number) for number in withdrawn if number in self._factors]
        regroup = False
        for number in withdrawn:
            self._last_factor.pop(self._link(number), None)
            regroup |= self._bridges.pop(number, None) is not None
        for number in accepted:
            (closure, edge), link = self._closures[number], self._link(number)
            (last, was_metric), trees = self._last_factor.get(link, (None, False)), link[1:]
            is_due = last is None or edge.second - last >= _gap(edge.second)
            # A factor that only names the place cannot stand in for a measured pose.
            is_due |= closure.metric and not was_metric
            if is_due and (factor := self._decimation.between_anchor_nodes(edge)):
                self._last_factor[link] = edge.second, closure.metric
                self._factors[number] = factor
                self._unsolved.append(factor)
                self._has_unsolved_closure = True
                if trees[0] != trees[1]:
                    self._bridges[number] = edge._replace(first=trees[0], second=trees[1])
                    regroup |= self._part_of[trees[0]] != self._part_of[trees[1]]
        if regroup:
            labels = connected_parts(len(self._roots), list(self._bridges.values()))
            self._part_of = np.unique(labels, return_index=True)[1][labels].tolist()
        return removed

    def _link(self, number: int) -> tuple[Cluster, int, int]:
        """A closure's cluster, and the trees at its two ends."""
        edge = self._closures[number][1]
        return (
            self._consistency.cluster_of(number),
            self._tree_of[edge.first],
            self._tree_of[edge.second],
        )

    def _solve(self, removed: list[Edge]) -> Pose:
        count = len(self._indices)
        held = [
            self._decimation.anchor_node(self._roots[tree]) for tree in sorted(set(self._part_of))
        ]
        guess = self._decimation.anchor_nodes(self._poses.rows)
        anchor_nodes, self.covariance = self._smoother.update(self._unsolved, removed, guess, held)
        self._poses.rows[:] = self._decimation.poses(anchor_nodes)
        self._unsolved, self._has_unsolved_closure = [], False
        self._next_solve = count + _gap(count)
        self.revision += 1
        return anchor_nodes


def _gap(count: int) -> int:
    return min(1 + count // KEYFRAMES_PER_GAP, MAX_GAP)
