"""The map: the kept keyframes of every session, and the closures between them."""

from collections.abc import Collection, Sequence

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.graph.acceptance import Acceptance
from catslam_ros.graph.checks import check_saved
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.graph.update import GraphUpdate
from catslam_ros.records.closures import Closure, ClosureUpdate
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary, OdometryEdge


class KeptMap:
    """A map with no robot in it. Its metric keyframes are in the graph, and the rest beside it."""

    def __init__(
        self, saved: Sequence[KeyframeSummary] = (), closures: Sequence[Closure] = ()
    ) -> None:
        check_saved(saved, closures)
        self.session_of = {summary.index: summary.session for summary in saved}
        self.newest: Keyframe | KeyframeSummary | None = saved[-1] if saved else None
        self._unmetric = {s.index: s.odom_from_base for s in saved if s.motion != "metric"}
        metric = [summary for summary in saved if summary.motion == "metric"]
        self.graph = FactorGraph()
        # After a crash each saved pose is as of its own time, but the solver uses only the roots'.
        poses = {summary.index: summary.map_from_base for summary in metric}
        odometry = {s.index: s.odometry_edge for s in metric if s.odometry_edge}
        factors = [(summary.index, factor) for summary in metric for factor in summary.factors]
        self.graph.apply(GraphUpdate(poses, odometry, factors=factors))
        self.graph.apply(GraphUpdate(geo_poses={s.index: s.geo_pose for s in metric if s.geo_pose}))
        self._reinstate(closures)

    def add(self, keyframe: Keyframe, start: OdometryEdge | Pose) -> None:
        """Add a keyframe with its odometry edge, or else with its pose as a new root."""
        index = keyframe.index
        self.newest = keyframe
        self.session_of[index] = keyframe.session
        if keyframe.motion != "metric":
            self._unmetric[index] = keyframe.odom_from_base
            return
        pose = self.graph.map_from_end(start) if isinstance(start, OdometryEdge) else start
        odometry = {index: start} if isinstance(start, OdometryEdge) else {}
        factors = [(index, factor) for factor in keyframe.factors]
        self.graph.apply(GraphUpdate({index: pose}, odometry, factors=factors))
        self.acceptance.add_odometry(odometry)

    def apply(self, decided: ClosureUpdate) -> ClosureUpdate:
        """Put into the graph what `acceptance` has decided, and return it."""
        clusters = {closure: self.acceptance.cluster_of(closure) for closure in decided.accepted}
        self.graph.apply(GraphUpdate(closures=clusters, removed_closures=decided.withdrawn))
        return decided

    def cut(self, ends: Collection[KeyframeIndex]) -> None:
        """Remove the odometry edges that end at these keyframes. Pending closures are dropped."""
        closures = self.closures()
        self.graph.apply(GraphUpdate(removed_odometry=ends, removed_closures=self.graph.closures))
        self._reinstate(closures)

    def link(self, session: int, closure: Closure) -> None:
        """Take an accepted closure of a session, of which an end is not metric."""
        match = closure.match
        if self.graph.components.is_anchored(match) or self.is_linked(self.session_of[match]):
            self._linked.add(session)
        if closure.query in self.session_of:
            self._unmetric_closures.append(closure)

    def is_linked(self, session: int) -> bool:
        """Whether a session without metric poses has a known relation to the map's first."""
        return session in self._linked or session == next(iter(self.session_of.values()), None)

    def closures(self) -> list[Closure]:
        """The accepted ones between kept keyframes, in the order of their queries."""
        return sorted([*self.graph.closures, *self._unmetric_closures], key=lambda c: c.query)

    def indices(self) -> Array:
        return np.fromiter(self.session_of, np.int64)

    def poses(self, metric: Pose | None = None) -> Pose:
        """`map_from_base` of each keyframe. One that is not metric keeps its odometry.

        `metric` stands in for the graph's.
        """
        metric = self.graph.poses() if metric is None else metric
        if not self._unmetric:
            return metric
        unmetric = np.isin(self.indices(), list(self._unmetric))
        poses = np.empty((len(unmetric), 4, 4))
        poses[unmetric], poses[~unmetric] = list(self._unmetric.values()), metric
        return poses

    def _reinstate(self, closures: Sequence[Closure]) -> None:
        closures = sorted(closures, key=lambda closure: closure.query)
        metric = tuple(c for c in closures if c.query in self.graph and c.match in self.graph)
        self.acceptance = Acceptance(self.graph, metric)
        self.apply(ClosureUpdate(metric))
        self.graph.solve_pending()
        self._unmetric_closures: list[Closure] = []
        self._linked: set[int] = set()
        """The sessions that only such closures join to an anchored one."""
        for closure in closures:
            if closure not in self.graph.closures:
                self.link(self.session_of[closure.query], closure)
