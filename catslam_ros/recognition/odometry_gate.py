"""Asks the drift model whether the robot could be at a keyframe by now."""

from catslam_ros.drift.model import DriftModel
from catslam_ros.drift.network import Network
from catslam_ros.geometry import poses
from catslam_ros.geometry.edge import Edge
from catslam_ros.odometry.planarity import Levelling
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.keyframes import Keyframe, OdometryEdge

MAX_SEARCH = 8000
"""Keyframes to search. Odometry says little about a longer loop, and the cost stays bounded."""


class OdometryGate:
    """The detector's copy of the graph's edges and drift model. Keyframes go by their rows."""

    def __init__(self) -> None:
        self.drift = DriftModel()
        self._network, self._levelling = Network(), Levelling()
        self._closures: dict[int, int] = {}
        """The number of each query's closure."""
        self._robot: tuple[Keyframe, OdometryEdge] | None = None

    def add_odometry(self, edge: Edge) -> None:
        self._network.add([edge], odometry=True)
        self._levelling.add_odometry([edge])

    def apply(self, update: ClosureUpdate) -> None:
        for closure in update.accepted:
            if closure.query not in self._closures:
                edge = Edge(
                    closure.match, closure.query, closure.match_from_query, closure.covariance
                )
                (self._closures[closure.query],) = self._network.add(
                    [self._levelling.closure(edge)], odometry=False
                )
            self._network.usable[self._closures[closure.query]] = True
        for closure in update.withdrawn:
            if closure.query in self._closures:  # After a restart it may never have been seen.
                self._network.usable[self._closures[closure.query]] = False

    def place_robot(self, keyframe: Keyframe, edge: OdometryEdge | None) -> None:
        """Where the latest keyframe with a result is, if that is known."""
        self._robot = (keyframe, edge) if edge else None

    def evidence(self, keyframe: Keyframe, row: int, radius_m: float) -> float | None:
        """In nats, that a new keyframe is within `radius_m` of a row. None if it cannot say."""
        if self._robot is None or self._robot[0].session != keyframe.session:
            return None
        last, edge = self._robot
        if (path := self._network.path(row, edge.parent, MAX_SEARCH)) is None:
            return None
        # The few steps since that keyframe drift by far less than the radius.
        since = poses.invert(last.odom_from_base) @ keyframe.odom_from_base
        path = path.then(edge.parent_from_base, edge.covariance, odometry=False)
        path = path.then(since, 0 * edge.covariance, odometry=True)
        return self.drift.evidence(self.drift.proximity(path, radius_m))
