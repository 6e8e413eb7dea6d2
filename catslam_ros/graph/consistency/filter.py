"""Decides which closures stand, from the cycles that they make.

Closures that follow one another and agree form a run, which stands or falls as a whole, since two
look-alike corridors give a run that is wrong as a whole. Evidence is counted in closures: a run
has its length, and needs more the more it surprises the rest of the graph.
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

# Closures that even the mildest surprise needs; and the lead it takes to overturn a ruling.
MIN_CLUSTER = 3
MARGIN = 2
CLOSURES_PER_CHI_SQUARE = 2.0
# Closures that it takes to join two parts, when odometry has nothing to say for or against.
JOIN_CLUSTER = 4
# A closure continues a standing run only through a cycle of at most this many edges.
NEARBY_EDGES = 40
# And a held run, through one of at most this many.
CLUSTER_EDGES = 120
# Odometry shows its noise between closures that are this many apart in their run.
LAG = 8
# Bounds on the work for one closure: held runs it may continue, and standing runs it may unseat.
OPEN_CLUSTERS = 4
SUSPECTS = 4
# The runs are judged again in turn, one after this many closures.
REVIEW_EVERY = 4
# A long loop that is out of line with this many earlier ones stands at this length at the latest.
REMEMBERED_LOOPS = 10
UNUSUAL_CLUSTER = 50
# One that moves the robot this far must be this many times as long as any run that was refuted.
LEAP_M = 20.0
OUTLAST = 2.0


@dataclass(eq=False)
class Cluster:
    closures: list[int] = field(default_factory=list)
    is_accepted: bool = False
    need: float = 1.0
    variance_ratio: float | None = None
    """See empirical_drift.py. None unless the run closed a long loop."""

    @property
    def lead(self) -> float:
        return len(self.closures) - self.need


class ConsistencyFilter:
    """`noise_floor` is the smallest factor on the stated variances that the data may argue for.

    With `guard_joins`, it takes a run to join two parts, or to cross a long gap in the odometry.
    """

    def __init__(self, noise_floor: float, *, guard_joins: bool) -> None:
        self._guard_joins = guard_joins
        self.axes: Array = ALL_AXES
        self.noise = NoiseLevel(noise_floor)
        self._network = Network()
        self._cluster_of: dict[int, Cluster] = {}
        self.forget_closures()

    def forget_closures(self) -> None:
        """Start afresh, but for the odometry and what was learnt of the noise."""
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
        """Take closures that stood before, in order. Only a longer run can unseat them."""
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
        """Judge a closure whose second pose is the newer, and return the number it goes by."""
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
        """The run that explains a new closure best, or else a new one."""
        best, lowest = Cluster(), np.inf
        cycle = self._cycle(number)
        if cycle is not None and empirical_drift.is_long(cycle):
            best.variance_ratio = empirical_drift.variance_ratio(cycle)
        if cycle and cycle.fits() and not self._is_join(cycle) and not self._unusual(cycle):
            lowest = cycle.cost()
            best.is_accepted = True
            if cycle.relies_on and cycle.length <= NEARBY_EDGES:
                best = self._cluster_of[cycle.relies_on[0]]
        # A held run keeps its claim on a closure that the odometry, ever vaguer, would let pass.
        for cluster in self._open:
            if cluster.is_accepted:
                continue
            with self._supposing(cluster.closures, True):
                cycle = self._cycle(number)
            if (
                cycle is not None
                and self._hinges_on(cycle, cluster)
                # Round a long cycle, mishaps could explain a true closure by a false run.
                and not (self._guard_joins and cycle.length > CLUSTER_EDGES)
                and cycle.chi_square() <= GATE[len(self.axes)]
                and cycle.cost() < lowest
            ):
                best, lowest = cluster, cycle.cost()
        return best

    def _unusual(self, cycle: Cycle) -> float:
        """The run that a long loop needs beyond fitting the odometry, which proves little; or 0.

        It must outlast the look-alikes that this world has shown, and more if the odometry has
        closed its earlier loops much better than this one.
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
        """Whether a cycle starts with the run, and crosses it just once.

        A path to a look-alike and back again cancels the error, and says nothing for the run.
        """
        ours = [self._cluster_of[number] is cluster for number in cycle.relies_on]
        return sum(ours) == 1 and ours[0]

    def _learn_noise(self, number: int, cluster: Cluster) -> None:
        # Lags of every size up to LAG tell the odometry's noise from the closures'.
        lag = 1 + len(cluster.closures) % LAG
        earlier, skipped = cluster.closures[-lag:][:1], cluster.closures[-lag:][1:]
        with self._supposing(earlier, True), self._supposing(skipped, False):
            cycle = self._cycle(number)
        if cycle is not None and any(
            self._cluster_of[other] is cluster for other in cycle.relies_on
        ):
            self.noise.learn(cycle.error, cycle.odometry, cycle.closures)

    def _review(self, cluster: Cluster) -> None:
        """Judge a run again, by all that has been learnt since."""
        if cluster.is_accepted:
            with self._supposing(cluster.closures, False):
                cluster.need = self._need(cluster, anew=False)[0]
            if cluster.lead >= -MIN_CLUSTER - MARGIN:
                return
            self._set_status(cluster, False)
        self._recheck(cluster)

    def _recheck(self, cluster: Cluster) -> bool:
        """Let a held run stand if it is long enough, in place of weaker ones that contradict it."""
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
            if loser not in self._clusters:  # It was reinstated, and only review can bring it back.
                self._clusters.append(loser)
        self._set_status(cluster, True)
        return True

    def _need(self, cluster: Cluster, anew: bool = True) -> tuple[float, list[Cluster]]:
        """The length that a run must have to stand, and the runs against it, weakest first."""
        need, against = 1.0, []
        for number in dict.fromkeys((cluster.closures[0], cluster.closures[-1])):
            cycle = self._cycle(number)
            if self._is_join(cycle):
                need = max(need, JOIN_CLUSTER)
            if cycle is not None and anew:  # Later caution is no evidence against an old loop.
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
    """The evidence that is given up by withdrawing these runs."""
    return sum(max(cluster.lead, 0) for cluster in losers) + MARGIN
