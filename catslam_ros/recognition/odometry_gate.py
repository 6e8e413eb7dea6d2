"""Asks the drift model whether the robot could be at a keyframe by now."""

from collections.abc import Sequence

from catslam_ros.drift.model import DriftModel
from catslam_ros.drift.network import Network
from catslam_ros.geometry import poses
from catslam_ros.geometry.edge import Edge
from catslam_ros.odometry.planarity import Levelling
from catslam_ros.recognition.rows import Row, RowClosure
from catslam_ros.records.keyframes import Keyframe, OdometryEdge

MAX_SEARCH = 8000
"""Keyframes to search. Odometry says little about a longer loop, and the cost stays bounded."""


class OdometryGate:
    """The detector's copy of the graph's edges and drift model."""

    def __init__(self) -> None:
        self.drift = DriftModel()
        self._network = Network()
        self._levelling = Levelling()
        self._closures: dict[tuple[Row, Row], int] = {}
        """The number of each closure, by its query and its match."""
        self._robot: tuple[Keyframe, Row, OdometryEdge] | None = None

    def add_odometry(self, edge: Edge) -> None:
        self._network.add([edge], odometry=True)
        self._levelling.add_odometry([edge])

    def apply(self, accepted: Sequence[RowClosure], withdrawn: Sequence[RowClosure] = ()) -> None:
        for query, match, pose, covariance, _ in accepted:
            if (query, match) not in self._closures:
                edge = self._levelling.closure(Edge(match, query, pose, covariance))
                (self._closures[query, match],) = self._network.add([edge], odometry=False)
            self._network.usable[self._closures[query, match]] = True
        for closure in withdrawn:
            if closure[:2] in self._closures:  # After a restart it may never have been seen.
                self._network.usable[self._closures[closure.query, closure.match]] = False

    def place_robot(self, last: Keyframe, parent: Row | None, edge: OdometryEdge | None) -> None:
        """Where the latest keyframe with a result is from a row, if that is known."""
        self._robot = (last, parent, edge) if edge and parent is not None else None

    def evidence(self, keyframe: Keyframe, row: Row, radius_m: float) -> float | None:
        """In nats, that a new keyframe is within `radius_m` of a row. None if it cannot say."""
        if self._robot is None or self._robot[0].session != keyframe.session:
            return None
        last, parent, edge = self._robot
        if (path := self._network.path(row, parent, MAX_SEARCH)) is None:
            return None
        # The few steps since that keyframe drift by far less than the radius.
        since = poses.invert(last.odom_from_base) @ keyframe.odom_from_base
        path = path.then(edge.parent_from_base, edge.covariance, odometry=False)
        path = path.then(since, 0 * edge.covariance, odometry=True)
        return self.drift.evidence(self.drift.proximity(path, radius_m))
