"""The kept keyframes of every session: in the pose graph if they are metric, and else beside it."""

from collections.abc import Iterable, Sequence

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.graph.checks import check_saved
from catslam_ros.graph.factor_graph import FactorGraph
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, OdometryEdge


class KeptMap:
    """The kept keyframes' sessions and poses. `closures` must be in the order of their queries."""

    def __init__(self, places: Sequence[KeyframeSummary], closures: Sequence[Closure]) -> None:
        check_saved(places, closures)
        self.session_of = {place.index: place.session for place in places}
        self._unmetric = {p.index: p.odom_from_base for p in places if p.motion != "metric"}
        self.graph = FactorGraph(
            [place for place in places if place.motion == "metric"],
            [c for c in closures if not {c.query, c.match} & self._unmetric.keys()],
        )
        self._linked: set[int] = set()
        """The sessions that only closures without odometry join to an anchored one."""
        for closure in closures:
            if {closure.query, closure.match} & self._unmetric.keys():
                self.link(self.session_of[closure.query], [closure])

    def add(self, keyframe: Keyframe, start: OdometryEdge | Pose) -> None:
        self.session_of[keyframe.index] = keyframe.session
        if keyframe.motion == "metric":
            self.graph.add(keyframe.index, start)
        else:
            self._unmetric[keyframe.index] = keyframe.odom_from_base

    def indices(self) -> Array:
        return np.fromiter(self.session_of, np.int64)

    def poses(self) -> Pose:
        """`map_from_base` of each. One that is not metric keeps its odometry."""
        if not self._unmetric:
            return self.graph.poses()
        unmetric = np.isin(self.indices(), list(self._unmetric))
        poses = np.empty((len(unmetric), 4, 4))
        poses[unmetric], poses[~unmetric] = list(self._unmetric.values()), self.graph.poses()
        return poses

    def link(self, session: int, accepted: Iterable[Closure]) -> None:
        """Take a session's closures that are not in the graph."""
        for match in (closure.match for closure in accepted):
            is_in_frame = match in self.graph and self.graph.is_anchored(match)
            if is_in_frame or self.is_linked(self.session_of[match]):
                self._linked.add(session)

    def is_linked(self, session: int) -> bool:
        """Whether a session without metric poses has a known relation to the map's first."""
        return session in self._linked or session == next(iter(self.session_of.values()), None)
