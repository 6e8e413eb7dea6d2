"""Decides which closures between the graph's keyframes are accepted. It never changes the graph."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.drift.floors import STOREY_M
from catslam_ros.drift.model import DriftModel
from catslam_ros.drift.network import Path
from catslam_ros.graph.consistency.evidence import ENOUGH_NATS
from catslam_ros.graph.consistency.filter import Cluster, ConsistencyFilter
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.records.closures import Closure, ClosureUpdate, Kidnap, Reason
from catslam_ros.records.keyframes import KeyframeIndex

SUSPECT_NATS = 2.0
"""When a kidnap is found, each edge whose odds are within this of the likeliest one's is cut."""


def why_waiting(odometry_nats: float = 0.0) -> Reason:
    """The reason to give for a closure whose cluster is not accepted."""
    return "odometry disagrees" if odometry_nats <= -ENOUGH_NATS else "too little evidence"


class Acceptance:
    """The consistency filter, in terms of keyframes. `accepted` closures are taken untested."""

    def __init__(self, graph: FactorGraph, accepted: Sequence[Closure]) -> None:
        self.drift = DriftModel()
        self._graph = graph
        self._filter = ConsistencyFilter(self.drift)
        self._closures: dict[int, Closure] = {}
        self.add_odometry(graph.odometry)
        # Tree by tree, so that no cluster spans two sessions.
        for _, group in groupby(accepted, lambda closure: graph.components.tree_of[closure.query]):
            own = list(group)
            numbers = self._filter.reinstate(list(map(graph.closure_edge, own)))
            self._closures.update(zip(numbers, own, strict=True))
        self._numbers = {closure: number for number, closure in self._closures.items()}

    def add_odometry(self, ends: Iterable[KeyframeIndex]) -> None:
        """Take the edges that the graph has gained, by the keyframes at which they end."""
        self._filter.network.add(list(map(self._graph.odometry_edge, ends)), odometry=True)

    def judge(self, closure: Closure, position: Array, replaces: Closure | None) -> ClosureUpdate:
        """Take a closure of the newest keyframe, which odometry puts at `position`.

        It may replace one that came from a suggested pose.
        """
        if replaces:
            self._filter.withdraw(self._numbers[replaces])
        edge = self._graph.closure_edge(closure)
        number = self._filter.add_closure(edge, closure.appearance, position)
        self._closures[number] = closure
        self._numbers[closure] = number
        return replace(self._changes(), reason=why_waiting(self.cluster_of(closure).odometry_nats))

    def withdraw(self, closure: Closure) -> ClosureUpdate:
        """Withdraw an accepted closure for good, with its cluster."""
        self._filter.withdraw(self._numbers[closure])
        return self._changes()

    def support(self, kept: Closure, closure: Closure, position: Array) -> None:
        """Credit a kept closure's cluster with a later closure, whose query was not kept."""
        match = self._graph.nodes[closure.match]
        self.cluster_of(kept).support.add(match, closure.appearance, position)

    def cluster_of(self, closure: Closure) -> Cluster:
        return self._filter.cluster_of(self._numbers[closure])

    def path(self, first: KeyframeIndex, second: KeyframeIndex) -> Path | None:
        """The most certain one between two keyframes; None if they are in different components."""
        return self._filter.network.path(self._graph.nodes[first], self._graph.nodes[second])

    def variances_m2(self, source: KeyframeIndex, nodes: Array) -> Array:
        """Of a keyframe's position relative to each of these nodes. Infinite if not joined."""
        graph = self._graph
        stated = self._filter.network.variances_m2(graph.nodes[source], nodes, graph.positions())
        return self.drift.noise.odometry * stated

    def kidnap(self, closure: Closure, suspects: Mapping[KeyframeIndex, float]) -> Kidnap | None:
        """There was a kidnap if the closure's pending cluster contradicts a suspect edge enough.

        `suspects` has the log odds of a kidnap along the edge that ends at each of some keyframes.
        """
        cluster = self.cluster_of(closure)
        margin_nats = cluster.support.margin_nats()
        is_sure = margin_nats >= 0 and cluster.odometry_nats <= -ENOUGH_NATS
        if cluster.is_accepted or not (suspects and is_sure):
            return None
        cycle = self._filter.cycle(cluster.closures[0])
        if cycle is None or abs(cycle.error[2]) > STOREY_M:
            return None
        edges = map(self._filter.network.edge, cycle.path.numbers[cycle.path.is_odometry])
        crossed = suspects.keys() & self._graph.indices()[[edge.second for edge in edges]].tolist()
        best_nats = max((suspects[index] for index in crossed), default=-np.inf)
        if best_nats + ENOUGH_NATS + min(margin_nats, -cluster.odometry_nats) < 0:
            return None
        likely = {index for index in crossed if suspects[index] >= best_nats - SUSPECT_NATS}
        # A stretch that was driven blind is cut out whole.
        cuts = sorted(index for index in likely if not {index - 1, index + 1} <= likely)
        return Kidnap(tuple(cuts), tuple(self._closures[number] for number in cluster.closures))

    def _changes(self) -> ClosureUpdate:
        changes = self._filter.pop_changes()
        accepted, withdrawn = (tuple(self._closures[n] for n in numbers) for numbers in changes)
        return ClosureUpdate(accepted, withdrawn)
