"""Compiled loops that find a path through the graph and chain its measurements."""

import heapq

import numpy as np
from numba import b1, f8

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

# What a random walk leaves out, as standard deviations. One slip anywhere along the path, which
# changes no height:
SLIP = np.array([0.5, 0.5, 0.0, 0.0, 0.0, np.radians(5.0)])
# and constant errors in the wheels' size, in their distance apart, and between left and right.
DISTANCE_BIAS = 0.03
TURN_BIAS = 0.03
VEER_RAD_PER_M = np.radians(0.2)


@njit("i8[::1](i8, i8, i8, i8[::1], i8[:, ::1], i8[:, ::1], f8[::1], b1[::1])", cache=True)
def shortest_path(
    source: int, target: int, limit: int,
    heads: Array, after: Array, ends: Array, weights: Array, usable: Array,
) -> Array:  # fmt: skip
    """Dijkstra's search, over at most `limit` poses. Returns the half-edges, last first."""
    costs = np.full(len(heads), np.inf)
    came_by = np.full(len(heads), -1)
    costs[source] = 0.0
    queue = [(0.0, source)]
    while queue:
        cost, here = heapq.heappop(queue)
        if here == target:
            break
        if (limit := limit - 1) < 0:
            return np.zeros(0, np.int64)
        half = heads[here] if cost == costs[here] else -1
        while half >= 0:
            edge = half // 2
            side = half % 2
            there = ends[edge, 1 - side]
            if usable[edge] and cost + weights[edge] < costs[there]:
                costs[there], came_by[there] = cost + weights[edge], half
                heapq.heappush(queue, (costs[there], there))
            half = after[edge, side]
    path = np.empty(len(heads), np.int64)
    length = 0
    half = came_by[target]
    while half >= 0:
        path[length] = half
        length = length + 1
        half = came_by[ends[half // 2, half % 2]]
    return path[:length]


@njit(
    "f8[::1](i8, i8[::1], f8[:, :], i8[::1], i8[:, ::1], i8[:, ::1], f8[:, :, ::1], b1[::1])",
    cache=True,
)
def path_variances(
    source: int, targets: Array, positions: Array,
    heads: Array, after: Array, ends: Array, covariances: Array, usable: Array,
) -> Array:  # fmt: skip
    """Dijkstra's search to all targets. An error in yaw counts by its distance from `source`."""
    costs = np.full(len(positions), np.inf)
    is_target = np.zeros(len(positions), np.bool_)
    is_target[targets] = True
    left = len(targets)
    costs[source] = 0.0
    queue = [(0.0, source)]
    while queue and left:
        cost, here = heapq.heappop(queue)
        if cost > costs[here]:
            continue
        left -= is_target[here]
        x, y = positions[here, 0] - positions[source, 0], positions[here, 1] - positions[source, 1]
        half = heads[here]
        while half >= 0:
            edge, side = half // 2, half % 2
            there = ends[edge, 1 - side]
            shift = covariances[edge, 0, 0] + covariances[edge, 1, 1]
            total = cost + shift + covariances[edge, 5, 5] * (x * x + y * y)
            if usable[edge] and total < costs[there]:
                costs[there] = total
                heapq.heappush(queue, (total, there))
            half = after[edge, side]
    return costs[targets]


@njit("void(f8[:, ::1], f8[:, ::1], f8[:, ::1])", cache=True)
def _add_product(total: Array, left: Array, right: Array) -> None:
    """At these sizes a loop beats a call to BLAS, and adjoints are half zeros."""
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            if left[i, k] != 0.0:
                for j in range(right.shape[1]):
                    total[i, j] += left[i, k] * right[k, j]


@njit("f8[:, ::1](f8[:, ::1], f8[:, ::1], b1)", cache=True)
def _times(pose: Array, step: Array, inverted: bool) -> Array:
    if inverted:
        forward = step
        step = np.zeros((4, 4))
        step[3, 3] = 1.0
        for i in range(3):
            for j in range(3):
                step[i, j] = forward[j, i]
                step[i, 3] -= forward[j, i] * forward[j, 3]
    product = np.zeros((4, 4))
    _add_product(product, pose, step)
    return product


@njit((b1[::1], f8[:, :, ::1], f8[:, :, ::1], b1[::1]), cache=True)
def chain(
    forwards: Array, poses: Array, covariances: Array, is_odometry: Array
) -> tuple[Array, Array, float]:
    """Walk a path's edges from its end. `forwards` marks those that point towards the end.

    Returns the pose of the start; the covariances due to odometry, to closures, and to slip and
    bias; and the path's mean squared distance. All are relative to the end.
    """
    end_from_here = np.eye(4)
    sums, slips, biases = np.zeros((3, 6, 6)), np.zeros((6, 6)), np.zeros((6, 3))
    adjoint, transposed, bias = np.zeros((6, 6)), np.zeros((6, 6)), np.zeros((6, 3))
    steps, spread = 0, 0.0
    for edge in range(len(poses)):
        step, forward = poses[edge], forwards[edge]
        end_from_next = _times(end_from_here, step, forward)
        frame = end_from_here if forward else end_from_next  # noise acts at an edge's second pose
        end_from_here = end_from_next
        spread += (frame[0, 3] ** 2 + frame[1, 3] ** 2) / len(poses)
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
    return end_from_here, sums, spread
