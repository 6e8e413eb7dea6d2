"""Decides which loop closures are accepted, from the cycles that they make.

Consecutive closures that agree form a cluster. It is accepted or withdrawn as a whole, since two
look-alike corridors give a cluster that is wrong as a whole. Evidence is counted in closures: the
larger a cluster's chi-square against the rest of the graph, the more closures it needs.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.graph.consistency import empirical_drift
from catslam_ros.graph.consistency.cycles import Cycle, Network, Relation
from catslam_ros.graph.consistency.noise_level import NoiseLevel
from catslam_ros.graph.edge import ALL_AXES, GATE, Edge

# The fewest closures for a cluster that fails the gate, and the margin to reverse a decision.
MIN_CLUSTER = 3
MARGIN = 2
CLOSURES_PER_CHI_SQUARE = 2.0
# Closures needed to join two parts that odometry does not relate.
JOIN_CLUSTER = 4
# A closure continues an accepted cluster only through a cycle of at most this many edges.
NEARBY_EDGES = 40
# The same limit for a pending cluster.
CLUSTER_EDGES = 120
# Noise is estimated between closures that are up to this many apart in their cluster.
LAG = 8
# Bounds on the work for one closure: pending clusters it may continue, and accepted clusters it may
# displace.
OPEN_CLUSTERS = 4
SUSPECTS = 4
# Clusters are re-checked in turn, one after every this many closures.
REVIEW_EVERY = 4
# A long loop is compared with the drift of this many earlier ones. If it is an outlier, it needs
# more closures, but at most UNUSUAL_CLUSTER.
REMEMBERED_LOOPS = 10
UNUSUAL_CLUSTER = 50
# A loop that moves the robot this far needs OUTLAST times the size of any refuted cluster.
LEAP_M = 20.0
OUTLAST = 2.0


@dataclass(eq=False)
class Cluster:
    """A group of mutually consistent loop closures, accepted or withdrawn together."""

    closures: list[int] = field(default_factory=list)
    is_accepted: bool = False
    need: float = 1.0
    variance_ratio: float | None = None
    """See empirical_drift.py. None unless the cluster closed a long loop."""

    @property
    def lead(self) -> float:
        return len(self.closures) - self.need


class ConsistencyFilter:
    """The loop-closure consistency filter.

    `noise_floor` is the lower bound on the estimated factors on the stated variances. With
    `guard_joins`, it takes a cluster to join two parts, or to cross a long gap in the odometry.
    """

    def __init__(self, noise_floor: float, *, guard_joins: bool) -> None:
        self._guard_joins = guard_joins
        self.axes: Array = ALL_AXES
        self.noise = NoiseLevel(noise_floor)
        self._network = Network()
        self._cluster_of: dict[int, Cluster] = {}
        self.forget_closures()

    def forget_closures(self) -> None:
        """Drop every closure, but keep the odometry and the noise estimate."""
        self._network.usable[list(self._cluster_of)] = False
        self._cluster_of.clear()
        self._clusters: list[Cluster] = []
        self._open: list[Cluster] = []
        self._reviews = 0
        self._announced: set[int] = set()
        self._touched: set[int] = set()

    def add_odometry(self, edges: Sequence[Edge]) -> None:
        self._network.extend(edges, odometry=True)

    def reinstate(self, edges: Sequence[Edge]) -> range:
        """Add previously accepted closures, in order. Only a larger cluster can displace them."""
        numbers = self._network.extend(edges, odometry=False)
        latest: list[tuple[Edge, Cluster]] = []
        for number, edge in zip(numbers, edges, strict=True):
            near = (
                cluster
                for last, cluster in latest
                if edge.second - last.second + abs(edge.first - last.first) <= NEARBY_EDGES
            )
            cluster = next(near, Cluster(is_accepted=True))
            cluster.closures.append(number)
            self._cluster_of[number] = cluster
            latest = [(edge, cluster), *(pair for pair in latest if pair[1] is not cluster)][
                :OPEN_CLUSTERS
            ]
        self._network.usable[numbers.start : numbers.stop] = True
        self._announced.update(numbers)
        return numbers

    def relation(self, first: int, second: int) -> Relation | None:
        return self._network.relation(first, second, self.noise)

    def add_closure(self, edge: Edge) -> int:
        """Test a closure whose second pose is the newer, and return its edge number."""
        number = self._network.add(edge, odometry=False)
        cluster = self._cluster_for(number)
        if cluster.closures:
            self._learn_noise(number, cluster)
        else:
            self._clusters.append(cluster)
        cluster.closures.append(number)
        self._cluster_of[number] = cluster
        if cluster.is_accepted:
            self._network.usable[number] = True
            self._touched.add(number)
        else:
            others = [
                other for other in self._open if other is not cluster and not other.is_accepted
            ]
            self._open = [cluster, *others][:OPEN_CLUSTERS]
            if self._recheck(cluster):
                for other in others:
                    self._review(other)
        if self._clusters and len(self._cluster_of) % REVIEW_EVERY == 0:
            self._reviews = (self._reviews + 1) % len(self._clusters)
            self._review(self._clusters[self._reviews])
        return number

    def review_all(self) -> None:
        for cluster in self._clusters:
            self._review(cluster)

    def news(self) -> tuple[list[int], list[int]]:
        """The closures accepted and those withdrawn since the last call."""
        usable_now = {number for number in self._touched if self._network.usable[number]}
        accepted = usable_now - self._announced
        withdrawn = (self._touched - usable_now) & self._announced
        self._announced |= accepted
        self._announced -= withdrawn
        self._touched.clear()
        return sorted(accepted), sorted(withdrawn)

    def cluster_of(self, number: int) -> Cluster:
        return self._cluster_of[number]

    def _cluster_for(self, number: int) -> Cluster:
        """The cluster that explains a new closure best, or else a new one."""
        best, lowest = Cluster(), np.inf
        cycle = self._cycle(number)
        if cycle is not None and empirical_drift.is_long(cycle):
            best.variance_ratio = empirical_drift.variance_ratio(cycle)
        if cycle and cycle.fits() and not self._is_join(cycle) and not self._unusual(cycle):
            lowest = cycle.cost()
            best.is_accepted = True
            if cycle.relies_on and cycle.length <= NEARBY_EDGES:
                best = self._cluster_of[cycle.relies_on[0]]
        # Try pending clusters too: as odometry grows uncertain, their closures pass the gate alone.
        for cluster in self._open:
            if cluster.is_accepted:
                continue
            with self._supposing(cluster.closures, True):
                cycle = self._cycle(number)
            if (
                cycle is not None
                and self._hinges_on(cycle, cluster)
                # On a long cycle, slip and bias could fit a true closure to a false cluster.
                and not (self._guard_joins and cycle.length > CLUSTER_EDGES)
                and cycle.chi_square() <= GATE[len(self.axes)]
                and cycle.cost() < lowest
            ):
                best, lowest = cluster, cycle.cost()
        return best

    def _unusual(self, cycle: Cycle) -> float:
        """The cluster size that a long loop needs, since fitting the odometry proves little; or 0.

        It must exceed the size of the look-alike clusters refuted so far, and is larger if the
        odometry closed earlier loops much better than this one.
        """
        if not self._guard_joins or not empirical_drift.is_long(cycle):
            return 0.0
        refuted = (r for r in self._clusters if not r.is_accepted and r.need > 2 * UNUSUAL_CLUSTER)
        longest = max((len(cluster.closures) for cluster in refuted), default=0)
        is_leap = np.hypot(*cycle.error[:2]) > LEAP_M
        need = OUTLAST * longest if is_leap and longest >= MIN_CLUSTER else 0.0
        ratios = [
            r.variance_ratio
            for r in self._clusters
            if r.is_accepted and r.variance_ratio is not None
        ]
        chi_square = empirical_drift.chi_square(cycle, ratios[-REMEMBERED_LOOPS:])
        if ratios and chi_square > GATE[len(self.axes)]:
            need = max(need, MIN_CLUSTER + CLOSURES_PER_CHI_SQUARE * chi_square)
        return min(need, UNUSUAL_CLUSTER)

    def _hinges_on(self, cycle: Cycle, cluster: Cluster) -> bool:
        """Whether a cycle starts with the cluster, and crosses it just once.

        A path to a look-alike and back again cancels the error, so it is no evidence.
        """
        ours = [self._cluster_of[number] is cluster for number in cycle.relies_on]
        return sum(ours) == 1 and ours[0]

    def _learn_noise(self, number: int, cluster: Cluster) -> None:
        # Varying the lag up to LAG separates the odometry's noise from the closures'.
        lag = 1 + len(cluster.closures) % LAG
        earlier, skipped = cluster.closures[-lag:][:1], cluster.closures[-lag:][1:]
        with self._supposing(earlier, True), self._supposing(skipped, False):
            cycle = self._cycle(number)
        if cycle is not None and any(
            self._cluster_of[other] is cluster for other in cycle.relies_on
        ):
            self.noise.learn(cycle.error, cycle.odometry, cycle.closures)

    def _review(self, cluster: Cluster) -> None:
        """Re-check a cluster, accepted or pending, against the current graph."""
        if cluster.is_accepted:
            with self._supposing(cluster.closures, False):
                cluster.need = self._need(cluster, anew=False)[0]
            if cluster.lead >= -MIN_CLUSTER - MARGIN:
                return
            self._set_status(cluster, False)
        self._recheck(cluster)

    def _recheck(self, cluster: Cluster) -> bool:
        """Accept a pending cluster if it is large enough, displacing weaker ones in conflict."""
        need, suspects = self._need(cluster)
        options: list[tuple[float, float, list[Cluster]]] = [(need, need, [])]
        ousted: list[Cluster] = []
        for _ in range(SUSPECTS):
            limit = min(len(cluster.closures), min(option[0] for option in options))
            suspects = [other for other in suspects if 1 + _price([*ousted, other]) <= limit]
            trials = []
            for other in suspects[:SUSPECTS]:
                losers = [*ousted, other]
                with self._supposing([n for loser in losers for n in loser.closures], False):
                    need, further = self._need(cluster)
                options.append((need + _price(losers), need, losers))
                trials.append((need, further, losers))
            if not trials:
                break
            _, suspects, ousted = min(trials, key=lambda trial: trial[0])
        total, cluster.need, losers = min(options, key=lambda option: option[0])
        if total > len(cluster.closures):
            return False
        for loser in losers:
            self._set_status(loser, False)
            if loser not in self._clusters:  # Reinstated: list it, so that review can restore it.
                self._clusters.append(loser)
        self._set_status(cluster, True)
        return True

    def _need(self, cluster: Cluster, anew: bool = True) -> tuple[float, list[Cluster]]:
        """The size a cluster needs to be accepted, and the conflicting clusters, weakest first."""
        need, against = 1.0, []
        for number in dict.fromkeys((cluster.closures[0], cluster.closures[-1])):
            cycle = self._cycle(number)
            if self._is_join(cycle):
                need = max(need, JOIN_CLUSTER)
            # Accepted loops are not tested against the drift history again.
            if cycle is not None and anew:
                need = max(need, self._unusual(cycle))
            if cycle is not None and not cycle.fits():
                need = max(need, MIN_CLUSTER + CLOSURES_PER_CHI_SQUARE * cycle.chi_square())
                against += [self._cluster_of[other] for other in cycle.relies_on]
        return need, sorted(dict.fromkeys(against), key=lambda other: other.lead)

    def _is_join(self, cycle: Cycle | None) -> bool:
        return self._guard_joins and (cycle is None or cycle.vague)

    def _cycle(self, number: int) -> Cycle | None:
        return self._network.cycle(number, self.axes, self.noise)

    def _set_status(self, cluster: Cluster, is_accepted: bool) -> None:
        cluster.is_accepted = is_accepted
        self._network.usable[cluster.closures] = is_accepted
        self._touched.update(cluster.closures)

    @contextmanager
    def _supposing(self, closures: Sequence[int], is_accepted: bool) -> Iterator[None]:
        numbers = np.array(closures, int)
        before = self._network.usable[numbers]
        self._network.usable[numbers] = is_accepted
        try:
            yield
        finally:
            self._network.usable[numbers] = before


def _price(losers: list[Cluster]) -> float:
    """The evidence that is given up by withdrawing these clusters."""
    return sum(max(cluster.lead, 0) for cluster in losers) + MARGIN
