"""Graph decimation: the solver sees a large saved map as anchor nodes with rigid segments."""

from collections.abc import Sequence

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.drift.network import vagueness_m2
from catslam_ros.geometry.edge import Edge, carried
from catslam_ros.geometry.poses import from_motion, invert, to_motion

# A segment gains one pose for every so many in the map, up to a limit.
POSES_PER_STRIDE = 2500
MAX_STRIDE = 20
VAGUE_M = 2.0
"""An odometry edge with a larger sigma is a gap in the odometry, and ends a segment."""


class GraphDecimation:
    """A reduction of a pose graph to anchor nodes, each carrying a rigid segment of poses.

    It covers the first `count` poses, given their odometry edges. Every later pose is an anchor
    node of its own.
    """

    def __init__(self, count: int, edges: Sequence[Edge]) -> None:
        steps, covariances = np.tile(np.eye(4), (count, 1, 1)), np.zeros((count, 6, 6))
        follows = np.zeros(count, bool)
        if chained := [edge for edge in edges if edge.second == edge.first + 1]:
            seconds = [edge.second for edge in chained]
            steps[seconds] = [edge.first_from_second for edge in chained]
            covariances[seconds] = [edge.covariance for edge in chained]
            follows[seconds] = vagueness_m2(covariances[seconds]) < VAGUE_M**2
        rides = follows.copy()
        rides[:: min(1 + count // POSES_PER_STRIDE, MAX_STRIDE)] = rides[-1:] = False
        self._anchor_nodes = np.flatnonzero(~rides)
        self._anchor_node_of = np.cumsum(~rides) - 1
        self._depths = np.arange(count) - self._anchor_nodes[self._anchor_node_of]
        self._offsets, self._covariances = np.tile(np.eye(4), (count, 1, 1)), covariances
        self._covariances[~rides] = 0
        for depth in range(1, self._depths.max(initial=0) + 1):
            at = np.flatnonzero(self._depths == depth)
            self._offsets[at] = self._offsets[at - 1] @ steps[at]
            self._covariances[at] += carried(self._covariances[at - 1], steps[at])
        self._segment_ends = np.flatnonzero(follows & ~rides)
        self._spans = self._offsets[self._segment_ends - 1] @ steps[self._segment_ends]

    def anchor_node(self, pose: int) -> int:
        """The solver's number for the anchor node that carries a pose."""
        if pose < len(self._anchor_node_of):
            return int(self._anchor_node_of[pose])
        return pose - len(self._anchor_node_of) + len(self._anchor_nodes)

    def between_anchor_nodes(self, edge: Edge) -> Edge | None:
        """The same measurement for the solver. None if it lies within one segment."""
        first, second, pose, covariance = edge
        if self.anchor_node(first) == self.anchor_node(second):
            return None
        if self._rides(first):
            covariance = covariance + carried(self._covariances[first], pose)
            pose = self._offsets[first] @ pose
        if self._rides(second):
            back = invert(self._offsets[second])
            pose, covariance = pose @ back, carried(covariance + self._covariances[second], back)
        return Edge(self.anchor_node(first), self.anchor_node(second), pose, covariance)

    def anchor_nodes(self, poses: Pose) -> Pose:
        return np.concatenate([poses[self._anchor_nodes], poses[len(self._anchor_node_of) :]])

    def poses(self, anchor_nodes: Pose) -> Pose:
        return np.concatenate(
            [
                anchor_nodes[self._anchor_node_of] @ self._offsets,
                anchor_nodes[len(self._anchor_nodes) :],
            ]
        )

    def bend(self, anchor_nodes: Pose) -> None:
        """Spread over each segment the solver's residual between its end and the next node."""
        if len(self._anchor_nodes) == len(self._anchor_node_of):
            return
        segments = self._anchor_node_of[self._segment_ends - 1]
        spans = invert(anchor_nodes[segments]) @ anchor_nodes[segments + 1]
        gaps, lengths = np.zeros((len(self._anchor_nodes), 6)), np.ones(len(self._anchor_nodes))
        gaps[segments, :3] = spans[:, :3, 3] - self._spans[:, :3, 3]
        gaps[segments, 3:] = to_motion(spans @ invert(self._spans))[:, 3:]
        lengths[segments] = self._depths[self._segment_ends - 1] + 1
        bends = from_motion((gaps / lengths[:, None])[self._anchor_node_of] * self._depths[:, None])
        self._offsets[:, :3, :3] = bends[:, :3, :3] @ self._offsets[:, :3, :3]
        self._offsets[:, :3, 3] += bends[:, :3, 3]

    def _rides(self, pose: int) -> bool:
        return pose < len(self._depths) and bool(self._depths[pose])
