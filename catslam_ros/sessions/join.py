"""How firmly the newest odometry tree is joined to the rest of the map."""

from collections import defaultdict
from dataclasses import replace

from catslam_ros.arrays import Array
from catslam_ros.geometry.poses import invert
from catslam_ros.graph.consistency.evidence import ENOUGH_NATS
from catslam_ros.records.closures import FULL_VIEW_NATS, Closure, ClosureUpdate
from catslam_ros.records.keyframes import OdometryEdge
from catslam_ros.sessions.kept_map import KeptMap
from catslam_ros.sessions.localiser import Localiser

SURE_JOIN = 40
"""A join with fewer closures may be at a look-alike, so it must remain possible to undo it."""
MISSED_VIEW_NATS = 3 * FULL_VIEW_NATS
"""A look-alike often agrees, but a true place is seldom missed."""


class Join:
    """The closures from the newest tree to older trees."""

    def __init__(self, kept_map: KeptMap) -> None:
        self._graph = kept_map.graph
        self._acceptance = kept_map.acceptance
        self._root = max(self._graph.components.roots[-1:], default=0)
        self.count = 0
        self.given: Closure | None = None
        """The suggested pose among them, if there is one."""
        self._latest: Closure | None = None
        self._missed_nats = 0.0
        self._resting_on: defaultdict[Closure, list[Closure]] = defaultdict(list)
        """The closures of keyframes that were not kept, by the kept closure that led to them."""

    @property
    def is_only_given(self) -> bool:
        return self.given is not None and self.count == 1

    @property
    def is_unsure(self) -> bool:
        return self._latest is not None and self.count < SURE_JOIN

    def record(self, update: ClosureUpdate) -> ClosureUpdate:
        """Take the graph's update. A withdrawn closure takes those that it led to with it."""
        resting = (c for closure in update.withdrawn for c in self._resting_on.pop(closure, ()))
        update = replace(update, withdrawn=(*update.withdrawn, *resting))
        joining = [c for c in update.accepted if c.match < self._root <= c.query]
        self.count += len(joining) - sum(c.match < self._root <= c.query for c in update.withdrawn)
        if joining or self._latest in update.withdrawn:
            self._latest = joining[-1] if joining else None
            self._missed_nats = 0.0
        return update

    def refuted(self, missed: float) -> list[Closure]:
        """Take how far the view that the join predicts is missing, from -1 to 1.

        A look-alike ends while the two paths still seem to overlap. Once the views missed in a row
        outweigh all the join's evidence, this returns a closure of each of its clusters.
        """
        self._missed_nats = max(self._missed_nats + MISSED_VIEW_NATS * missed, 0.0)
        if not self.is_unsure or self._missed_nats < ENOUGH_NATS:
            return []
        joining = (c for c in self._graph.closures if c.match < self._root <= c.query)
        clusters = {self._acceptance.cluster_of(closure): closure for closure in joining}
        nats = sum(cluster.support.margin_nats() + ENOUGH_NATS for cluster in clusters)
        return [*clusters.values()] if self._missed_nats >= nats else []

    def restore_given(self) -> Closure | None:
        """Call it after recording a saved map's closures. A suggestion may be its only join."""
        if self._latest and self._latest.method == "given" and self.count == 1:
            self.given = self._latest
        return self.given

    def support(self, closure: Closure, position: Array) -> None:
        """Count the accepted closure of a keyframe that was not kept."""
        if self._latest and self.is_unsure and closure.match < self._root:
            self._acceptance.support(self._latest, closure, position)
            self._resting_on[self._latest].append(closure)
            self.count += 1

    def within_tree(self, edge: OdometryEdge, localiser: Localiser) -> OdometryEdge:
        """The edge from which keeping resumes.

        An odometry edge is never withdrawn. So until the join is sure, the same pose is given from
        the tree's own keyframe, and moves with it.
        """
        own = self._latest.query if self._latest and self.is_unsure else None
        if own is None or (path := localiser.path_from(own)) is None:
            return edge
        offset = invert(self._graph.map_from_base(own)) @ self._graph.map_from_end(edge)
        return OdometryEdge(own, offset, self._acceptance.drift.predict(path)[1])
