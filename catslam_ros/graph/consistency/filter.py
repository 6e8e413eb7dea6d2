"""Decides which closures are accepted, by weighing the camera's evidence with the odometry's.

Consecutive closures that agree form a cluster. It is accepted or withdrawn as a whole, since two
look-alike corridors give a cluster that is wrong as a whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from catslam_ros.arrays import Array
from catslam_ros.drift.model import Cycle, DriftModel
from catslam_ros.drift.network import Network, Path
from catslam_ros.geometry.edge import Edge
from catslam_ros.graph.consistency.evidence import OPEN_CLUSTERS, Support
from catslam_ros.records.closures import FULL_VIEW_NATS, Appearance

NEARBY_EDGES = 40
"""A closure continues a cluster only through a cycle of at most this many edges."""
MAX_LAG = 8
"""The noise is learnt from cycles between closures up to this far apart in their cluster."""


@dataclass(eq=False)
class Cluster:
    """Consecutive closures that agree with each other."""

    closures: list[int] = field(default_factory=list)
    support: Support = field(default_factory=Support)
    odometry_nats: float = 0.0
    """The odometry's evidence when the cluster was last checked."""
    is_accepted: bool = False

    @property
    def margin_nats(self) -> float:
        return self.support.margin_nats(self.odometry_nats)


class ConsistencyFilter:
    """The loop-closure consistency filter. Closures go by their numbers in `network`."""

    def __init__(self, model: DriftModel) -> None:
        self.model = model
        self.network = Network()
        self._cluster_of: dict[int, Cluster] = {}
        self._open: list[Cluster] = []
        self._changed: dict[int, bool] = {}
        """For each closure that changed since `pop_changes`, whether it was accepted before."""

    def reinstate(self, edges: Sequence[Edge]) -> range:
        """Take a saved map's closures, in order. They are accepted without a test."""
        numbers = self.network.add(edges, odometry=False)
        latest: list[tuple[Edge, Cluster]] = []
        for number, edge in zip(numbers, edges, strict=True):
            near = (
                cluster
                for last, cluster in latest
                if edge.second - last.second + abs(edge.first - last.first) <= NEARBY_EDGES
            )
            cluster = self._cluster_of[number] = next(near, Cluster(is_accepted=True))
            cluster.closures.append(number)
            cluster.support.add(edge.first, Appearance())
            others = (pair for pair in latest if pair[1] is not cluster)
            latest = [(edge, cluster), *others][:OPEN_CLUSTERS]
        self.network.usable[numbers.start : numbers.stop] = True
        return numbers

    def add_closure(
        self, edge: Edge, seen: Appearance | None = None, position: Array | None = None
    ) -> int:
        """Take a closure whose second pose is the newer, and return its number."""
        (number,) = self.network.add([edge], odometry=False)
        seen = seen or Appearance()
        cluster = self._cluster_of[number] = self._cluster_for(number, seen.is_shape_only)
        if cluster.closures:
            self._learn_noise(number, cluster)
        cluster.closures.append(number)
        cluster.support.add(edge.first, seen, position)
        if cluster.is_accepted:
            self._set_status([number], True)
        else:
            others = [c for c in self._open if c is not cluster and not c.is_accepted]
            self._open = [cluster, *others][:OPEN_CLUSTERS]
            if self._recheck(cluster):
                for other in others:  # It gives their cycles a shorter way round.
                    self._recheck(other)
        return number

    def withdraw(self, number: int) -> None:
        """Withdraw a closure's cluster for good."""
        cluster = self._cluster_of[number]
        cluster.is_accepted = False
        self._open = [other for other in self._open if other is not cluster]
        self._set_status(cluster.closures, False)

    def pop_changes(self) -> tuple[list[int], list[int]]:
        """The closures accepted and those withdrawn since the last call."""
        changed = sorted(n for n, was in self._changed.items() if was != self.network.usable[n])
        self._changed.clear()
        usable = self.network.usable
        return [n for n in changed if usable[n]], [n for n in changed if not usable[n]]

    def cluster_of(self, number: int) -> Cluster:
        return self._cluster_of[number]

    def cycle(self, number: int) -> Cycle | None:
        """The cycle of a closure that is not usable itself, or None if no path joins its poses."""
        first, second, pose, covariance = self.network.edge(number)
        path = self.network.path(first, second)
        return None if path is None else self.model.cycle(path, pose, covariance)

    def _cluster_for(self, number: int, is_shape_only: bool) -> Cluster:
        """The cluster that explains a new closure best, or else a new one."""
        best = Cluster()
        cycle = self.cycle(number)
        most_nats = self.model.evidence(cycle)
        if cycle and most_nats > 0 and (near := self._nearby_cluster(cycle.path)):
            best = near
        first, second, pose, covariance = self.network.edge(number)
        for cluster in (cluster for cluster in self._open if not cluster.is_accepted):
            with self.network.supposing(cluster.closures, True):
                path = self.network.path(first, second)
            if path is None or self._nearby_cluster(path) is not cluster:
                continue
            if self.model.fits(cycle := self.model.cycle(path, pose, covariance), faulty=True):
                nats = self.model.evidence(cycle)
                if nats > most_nats or ((most_nats <= 0 or is_shape_only) and not best.closures):
                    best, most_nats = cluster, nats
        return best

    def _nearby_cluster(self, path: Path) -> Cluster | None:
        """The cluster that a short path starts with, if it crosses that cluster just once.

        A path to a look-alike and back again cancels the error, and says nothing for the cluster.
        """
        crossed = [self._cluster_of[number] for number in path.closures]
        is_short = len(path.poses) <= NEARBY_EDGES
        return crossed[0] if is_short and crossed and crossed[0] not in crossed[1:] else None

    def _learn_noise(self, number: int, cluster: Cluster) -> None:
        # Cycles of several lengths tell the odometry's noise from the closures'.
        earlier, *skipped = cluster.closures[-1 - len(cluster.closures) % MAX_LAG :]
        with self.network.supposing([earlier], True), self.network.supposing(skipped, False):
            cycle = self.cycle(number)
        if cycle and any(self._cluster_of[other] is cluster for other in cycle.path.closures):
            self.model.learn_noise(cycle)

    def _recheck(self, cluster: Cluster) -> bool:
        """Accept a pending cluster that has enough evidence, and withdraw weaker rivals."""
        rivals: list[Cluster] = []
        while True:
            with self.network.supposing([n for rival in rivals for n in rival.closures], False):
                cycles = [self.cycle(n) for n in {cluster.closures[0], cluster.closures[-1]}]
            nats = [self.model.evidence(cycle) for cycle in cycles]
            cluster.odometry_nats = min(nats)
            cycle = cycles[nats.index(min(nats))]
            if cluster.margin_nats >= sum(
                max(r.margin_nats, 0) + 2 * FULL_VIEW_NATS for r in rivals
            ):
                break
            if cycle is None or self.model.fits(cycle) or len(rivals) == OPEN_CLUSTERS:
                return False
            if not (relied_on := [self._cluster_of[number] for number in cycle.path.closures]):
                return False
            rivals.append(min(relied_on, key=lambda rival: rival.margin_nats))
        for rival in rivals:
            rival.is_accepted = False
            self._set_status(rival.closures, False)
        self._open = [*rivals, *self._open]
        cluster.is_accepted = True
        self._set_status(cluster.closures, True)
        if cycle:
            self.model.learn_loop(cycle)
        return True

    def _set_status(self, numbers: list[int], is_accepted: bool) -> None:
        for number in numbers:
            self._changed.setdefault(number, bool(self.network.usable[number]))
        self.network.usable[numbers] = is_accepted
