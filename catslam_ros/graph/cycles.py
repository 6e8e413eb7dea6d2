"""The cycle that a closure makes with the most certain path between its two poses.

Measurements chained round a cycle must come back to where they began, within their summed
covariance. That test needs no optimisation, and the path names the closures that it relies on.
"""

import heapq
from dataclasses import dataclass

import numba
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.graph.edge import Edge, block

# To rank paths by one number, an angular error counts as the shift it causes this far away.
LEVER_M = 10.0
# What a random walk leaves out, as standard deviations. One slip, anywhere along the path:
SLIP = np.array([0.5, 0.5, 0.5, *np.radians([5.0, 5.0, 5.0])])
# and constant errors in the wheels' size, in their distance apart, and between left and right.
DISTANCE_BIAS = 0.03
TURN_BIAS = 0.03
VEER_RAD_PER_M = np.radians(0.2)


@dataclass(frozen=True, eq=False)
class Cycle:
    """A closure's error, and the covariances that may explain it, in its second pose's frame."""

    error: Array
    odometry: Array
    closures: Array
    """Of the closures on the path, and of the one under test."""
    mishaps: Array
    """Of a slip and of biases in the odometry."""
    relies_on: list[int]
    """The closures on the path, starting from the second pose."""
    length: int
    """The number of edges on the path."""


class Network:
    """Edges in growing arrays, numbered as added. Paths use those that are marked `usable`."""

    def __init__(self) -> None:
        self.usable = np.zeros(0, bool)
        self._count = 0
        self._is_odometry = np.zeros(0, bool)
        self._poses = np.zeros((0, 4, 4))
        self._covariances = np.zeros((0, 6, 6))
        self._weights = np.zeros(0)
        # Linked lists of half-edges: 2e leaves the first pose of edge e, and 2e + 1 its second.
        self._ends = np.zeros((0, 2), np.int64)
        self._next = np.zeros((0, 2), np.int64)
        self._heads = np.zeros(0, np.int64)

    def add(self, edge: Edge, *, odometry: bool) -> int:
        """Odometry is usable at once; a closure is not."""
        number = self._count
        self._count += 1
        if number == len(self.usable):
            self.usable, self._is_odometry = _doubled(self.usable), _doubled(self._is_odometry)
            self._poses, self._covariances = _doubled(self._poses), _doubled(self._covariances)
            self._ends, self._next = _doubled(self._ends), _doubled(self._next)
            self._weights = _doubled(self._weights)
        while max(edge.first, edge.second) >= len(self._heads):
            self._heads = _doubled(self._heads, -1)
        self.usable[number] = self._is_odometry[number] = odometry
        self._poses[number], self._covariances[number] = edge.first_from_second, edge.covariance
        x, y, _, _, _, yaw = edge.covariance.diagonal().tolist()
        self._weights[number] = x + y + LEVER_M**2 * yaw
        for side, pose in enumerate((edge.first, edge.second)):
            self._ends[number, side], self._next[number, side] = pose, self._heads[pose]
            self._heads[pose] = 2 * number + side
        return number

    def cycle(self, number: int, axes: Array) -> Cycle | None:
        """The cycle of a closure that is not usable itself, or None if no path joins its poses."""
        first, second = self._ends[number].tolist()
        path = _shortest_path(
            first, second, self._heads, self._next, self._ends, self._weights, self.usable
        )
        if not len(path):
            return None
        second_from_first, sums = _chain(path, self._poses, self._covariances, self._is_odometry)
        edge = Edge(first, second, self._poses[number], self._covariances[number])
        sums[1] += edge.covariance
        odometry, closures, mishaps = block(sums, axes)
        edges = path // 2
        relies_on = edges[~self._is_odometry[edges]].tolist()
        error = edge.error(second_from_first)[axes]
        return Cycle(error, odometry, closures, mishaps, relies_on, len(path))


def _doubled(array: Array, fill: int = 0) -> Array:
    spare = np.full((max(len(array), 64), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, spare])


@numba.njit("i8[::1](i8, i8, i8[::1], i8[:, ::1], i8[:, ::1], f8[::1], b1[::1])", cache=True)
def _shortest_path(
    source: int, target: int, heads: Array, after: Array, ends: Array, weights: Array, usable: Array
) -> Array:
    """Dijkstra's search. Returns the half-edges by which it came, last first."""
    costs = np.full(len(heads), np.inf)
    came_by = np.full(len(heads), -1)
    costs[source] = 0.0
    queue = [(0.0, source)]
    while queue:
        cost, here = heapq.heappop(queue)
        if here == target:
            break
        half = heads[here] if cost == costs[here] else -1
        while half >= 0:
            edge, side = half // 2, half % 2
            there = ends[edge, 1 - side]
            if usable[edge] and cost + weights[edge] < costs[there]:
                costs[there], came_by[there] = cost + weights[edge], half
                heapq.heappush(queue, (costs[there], there))
            half = after[edge, side]
    path = np.empty(len(heads), np.int64)
    length, half = 0, came_by[target]
    while half >= 0:
        path[length] = half
        length, half = length + 1, came_by[ends[half // 2, half % 2]]
    return path[:length]


@numba.njit("void(f8[:, ::1], f8[:, ::1], f8[:, ::1])", cache=True)
def _add_product(total: Array, left: Array, right: Array) -> None:
    """At these sizes a loop beats a call to BLAS, and adjoints are half zeros."""
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            if left[i, k] != 0.0:
                for j in range(right.shape[1]):
                    total[i, j] += left[i, k] * right[k, j]


@numba.njit("f8[:, ::1](f8[:, ::1], f8[:, ::1], b1)", cache=True)
def _times(pose: Array, step: Array, inverted: bool) -> Array:
    if inverted:
        forward, step = step, np.zeros((4, 4))
        step[3, 3] = 1.0
        for i in range(3):
            for j in range(3):
                step[i, j] = forward[j, i]
                step[i, 3] -= forward[j, i] * forward[j, 3]
    product = np.zeros((4, 4))
    _add_product(product, pose, step)
    return product


@numba.njit(
    "Tuple((f8[:, ::1], f8[:, :, ::1]))(i8[::1], f8[:, :, ::1], f8[:, :, ::1], b1[::1])", cache=True
)
def _chain(path: Array, poses: Array, covariances: Array, is_odometry: Array) -> tuple[Array, ...]:
    """Walk a path from its end: the pose of its start, and the three covariances of a Cycle."""
    end_from_here = np.eye(4)
    sums, slips, biases = np.zeros((3, 6, 6)), np.zeros((6, 6)), np.zeros((6, 3))
    adjoint, transposed, bias = np.zeros((6, 6)), np.zeros((6, 6)), np.zeros((6, 3))
    steps = 0
    for half in path:
        edge, forward = half // 2, half % 2 == 0
        step = poses[edge]
        end_from_next = _times(end_from_here, step, forward)
        frame = end_from_here if forward else end_from_next  # noise acts at an edge's second pose
        end_from_here = end_from_next
        for i in range(3):
            a, b = (i + 1) % 3, (i + 2) % 3
            for j in range(3):
                adjoint[i, j] = adjoint[i + 3, j + 3] = frame[i, j]
                adjoint[i, j + 3] = frame[a, 3] * frame[b, j] - frame[b, 3] * frame[a, j]
        for i in range(6):
            for j in range(6):
                transposed[i, j] = adjoint[j, i]
        carried = np.zeros((6, 6))
        _add_product(carried, covariances[edge], transposed)
        _add_product(sums[0 if is_odometry[edge] else 1], adjoint, carried)
        if is_odometry[edge]:
            steps += 1
            for i in range(6):
                for j in range(6):
                    transposed[i, j] *= SLIP[i] ** 2
            _add_product(slips, adjoint, transposed)
            # A bias cancels between stretches that the path follows with and against the robot.
            sign = 1.0 if forward else -1.0
            for i in range(3):
                along = step[0, i] * step[0, 3] + step[1, i] * step[1, 3] + step[2, i] * step[2, 3]
                bias[i, 0] = sign * DISTANCE_BIAS * along
            bias[5, 1] = sign * TURN_BIAS * np.arctan2(step[1, 0], step[0, 0])
            bias[5, 2] = sign * VEER_RAD_PER_M * step[0, 3]
            _add_product(biases, adjoint, bias)
    for i in range(6):
        for j in range(6):
            sums[2, i, j] = slips[i, j] / max(steps, 1)
            for k in range(3):
                sums[2, i, j] += biases[i, k] * biases[j, k]
    return end_from_here, sums
