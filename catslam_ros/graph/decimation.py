"""Graph decimation: the solver sees a large saved map as short rigid segments."""

from collections.abc import Sequence

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.drift.network import vagueness_m2
from catslam_ros.geometry.edge import Edge, carried
from catslam_ros.geometry.poses import from_motion, invert, to_motion
from catslam_ros.graph.unary import UnaryEdge
from catslam_ros.graph.update import Node, SolverNode

# A segment gains one pose for every so many in the map, up to a limit.
POSES_PER_STRIDE = 2500
MAX_STRIDE = 20
VAGUE_M = 2.0
"""An odometry edge with a larger sigma is a gap in the odometry, and ends a segment."""


class GraphDecimation:
    """A reduction of a pose graph to solver nodes, each carrying a rigid segment of poses.

    It covers the first `count` poses, given their odometry edges. Every later pose is a solver
    node of its own.
    """

    def __init__(self, count: int, edges: Sequence[Edge]) -> None:
        steps = np.tile(np.eye(4), (count, 1, 1))
        covariances = np.zeros((count, 6, 6))
        follows = np.zeros(count, bool)
        if chained := [edge for edge in edges if edge.second == edge.first + 1]:
            seconds = [edge.second for edge in chained]
            steps[seconds] = [edge.first_from_second for edge in chained]
            covariances[seconds] = [edge.covariance for edge in chained]
            follows[seconds] = vagueness_m2(covariances[seconds]) < VAGUE_M**2
        rides = follows.copy()
        rides[:: min(1 + count // POSES_PER_STRIDE, MAX_STRIDE)] = rides[-1:] = False
        self._heads = np.flatnonzero(~rides)
        self._segment_of = np.cumsum(~rides) - 1
        self._depths = np.arange(count) - self._heads[self._segment_of]
        self._offsets = np.tile(np.eye(4), (count, 1, 1))
        self._covariances = covariances
        self._covariances[~rides] = 0
        for depth in range(1, self._depths.max(initial=0) + 1):
            at = np.flatnonzero(self._depths == depth)
            self._offsets[at] = self._offsets[at - 1] @ steps[at]
            self._covariances[at] += carried(self._covariances[at - 1], steps[at])
        self._segment_ends = np.flatnonzero(follows & ~rides)
        self._spans = self._offsets[self._segment_ends - 1] @ steps[self._segment_ends]

    def solver_node(self, node: Node) -> SolverNode:
        if node < len(self._segment_of):
            return SolverNode(int(self._segment_of[node]))
        return SolverNode(node - len(self._segment_of) + len(self._heads))

    def head(self, node: Node) -> Node:
        """The node whose pose its solver node has."""
        return Node(int(self._heads[self._segment_of[node]])) if self._rides(node) else node

    def for_solver(self, edge: Edge) -> Edge | None:
        """The same measurement for the solver. None if it lies within one segment."""
        (first, second) = map(Node, edge[:2])
        (pose, covariance) = edge[2:]
        if self.solver_node(first) == self.solver_node(second):
            return None
        if self._rides(first):
            covariance = covariance + carried(self._covariances[first], pose)
            pose = self._offsets[first] @ pose
        if self._rides(second):
            back = invert(self._offsets[second])
            pose = pose @ back
            covariance = carried(covariance + self._covariances[second], back)
        return Edge(self.solver_node(first), self.solver_node(second), pose, covariance)

    def unary_for_solver(self, edge: UnaryEdge, map_from_base: Pose) -> UnaryEdge:
        """The same measurement for the solver, weakened by the odometry along the segment."""
        node = Node(edge.pose)
        in_base = edge.in_base
        information = edge.information
        if self._rides(node):
            jacobian = edge.linearised(map_from_base)[1] @ np.kron(np.eye(2), map_from_base[:3, :3])
            spread = jacobian @ self._covariances[node] @ jacobian.T
            # The inverse of the sum of the two covariances, in a form that allows a singular one.
            information = np.linalg.solve(np.eye(3) + information @ spread, information)
            in_base = self._offsets[node] @ in_base
        return UnaryEdge(self.solver_node(node), in_base, edge.in_map, information)

    def solver_poses(self, poses: Pose) -> Pose:
        return np.concatenate([poses[self._heads], poses[len(self._segment_of) :]])

    def poses(self, solved: Pose) -> Pose:
        return np.concatenate(
            [
                solved[self._segment_of] @ self._offsets,
                solved[len(self._heads) :],
            ]
        )

    def bend(self, solved: Pose) -> None:
        """Spread over each segment the solver's residual between its end and the next node."""
        if len(self._heads) == len(self._segment_of):
            return
        segments = self._segment_of[self._segment_ends - 1]
        spans = invert(solved[segments]) @ solved[segments + 1]
        gaps = np.zeros((len(self._heads), 6))
        lengths = np.ones(len(self._heads))
        gaps[segments, :3] = spans[:, :3, 3] - self._spans[:, :3, 3]
        gaps[segments, 3:] = to_motion(spans @ invert(self._spans))[:, 3:]
        lengths[segments] = self._depths[self._segment_ends - 1] + 1
        bends = from_motion((gaps / lengths[:, None])[self._segment_of] * self._depths[:, None])
        self._offsets[:, :3, :3] = bends[:, :3, :3] @ self._offsets[:, :3, :3]
        self._offsets[:, :3, 3] += bends[:, :3, 3]

    def _rides(self, node: Node) -> bool:
        """Whether it is carried by an earlier node, the head of its segment."""
        return node < len(self._depths) and bool(self._depths[node])
