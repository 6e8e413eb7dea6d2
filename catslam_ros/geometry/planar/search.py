"""Correlative search: try every shift and turn of a scan on a grid of the map.

ICP converges to the nearest local minimum. This finds the few promising starts, so that the best
can be compared with its rivals.
"""

import math
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.planar.se2 import Pose2
from catslam_ros.runtime.kernels import njit

CELL_M = 0.2
MAX_RANGE_M = 15.0
PROBES = 80
"""Each scores up to 3, so that a sum fits in one byte."""
MAX_STEP_RAD = math.radians(3)
BLOCK = 4
"""Of each square of so many cells, only the best is a peak."""
APART_M, APART_RAD = 0.6, math.radians(10)
"""Peaks that are nearer than both of these are one."""
MIN_SHARE = 0.7
"""Of the best peak's score."""
STRIPE = 16_384
"""So many sums stay in the processor's cache."""


class Window(NamedTuple):
    """The poses to search: those within a reach of the centre, in x, y and yaw."""

    centre: Pose2
    reach_x_m: float
    reach_y_m: float
    reach_rad: float


@njit(inline="always")
def _quarter(normal_x: float, normal_y: float) -> int:
    """Which of four layers of the grid holds a wall that faces this way."""
    if abs(normal_x) > abs(normal_y):
        return int(normal_x < 0)
    return 2 + int(normal_y < 0)


@njit("u1[:, :, ::1](f8[:, ::1], f8, f8, i8, i8)", cache=True)
def _grid(fixed: Array, low_x: float, low_y: float, width: int, height: int) -> Array:
    grid = np.zeros((4, height, width), np.uint8)
    for row in range(len(fixed)):
        x, y = (fixed[row, 0] - low_x) / CELL_M, (fixed[row, 1] - low_y) / CELL_M
        if not (1 <= x < width - 1 and 1 <= y < height - 1):
            continue
        for line in range(int(y) - 1, int(y) + 2):
            for column in range(int(x) - 1, int(x) + 2):
                square = (column + 0.5 - x) ** 2 + (line + 0.5 - y) ** 2
                value = 3 if square < 0.5 else 2 if square < 1.0 else int(square < 2.0)
                # A wall that faces between two layers is in both.
                for lean in (-0.4, 0.4):
                    normal_x, normal_y = fixed[row, 2], fixed[row, 3]
                    layer = _quarter(normal_x - lean * normal_y, normal_y + lean * normal_x)
                    grid[layer, line, column] = max(grid[layer, line, column], value)
    return grid


@njit("f8[:, ::1](u1[:, :, ::1], f8[:, ::1], f8[::1], i8)", cache=True)
def _correlate(grid: Array, probes: Array, yaws: Array, margin: int) -> Array:
    """Rows of score, column, line and yaw, for the places that are `margin` inside the grid."""
    _, height, width = grid.shape
    cells = grid.ravel()
    lines = BLOCK * max(STRIPE // (BLOCK * width), 1)
    sums = np.empty(lines * width, np.uint8)
    found = [(0.0, 0.0, 0.0, 0.0)]
    best = 1.0
    for yaw in yaws:
        cos, sin = math.cos(yaw), math.sin(yaw)
        for first in range(margin, height - margin, lines):
            count = min(lines, height - margin - first)
            # Whole lines are summed as one run, which vectorises. The margins are not read.
            run = sums[: count * width - 2 * margin]
            run[:] = 0
            for x, y, normal_x, normal_y in probes:
                layer = _quarter(cos * normal_x - sin * normal_y, sin * normal_x + cos * normal_y)
                line = layer * height + first + round((sin * x + cos * y) / CELL_M)
                under = cells[line * width + margin + round((cos * x - sin * y) / CELL_M) :]
                for at in range(len(run)):
                    run[at] += under[at]
            if run.max() < MIN_SHARE * best:
                continue
            for top in range(0, count, BLOCK):
                for left in range(0, width - 2 * margin, BLOCK):
                    score = peak = 0
                    for line in range(top, min(top + BLOCK, count)):
                        for column in range(left, min(left + BLOCK, width - 2 * margin)):
                            if run[line * width + column] > score:
                                peak = line * width + column
                                score = run[peak]
                    if score >= MIN_SHARE * best:
                        best = max(best, score)
                        found.append(
                            (
                                float(score),
                                peak % width + margin + 0.5,
                                peak // width + first + 0.5,
                                yaw,
                            )
                        )
    return np.array(found)[1:]


def peaks(
    fixed: Array, points: Array, window: Window, count: int, scale: float = 1.0
) -> list[Pose2]:
    """The best places for `points` among the `fixed` ones, best first.

    Out of doors, a `scale` makes the cells and the range so many times larger.
    """
    centre, *reach_m, reach_rad = window
    if scale != 1:
        units = np.array([scale, scale, 1, 1, 1])
        centre = centre[0] / scale, centre[1] / scale, centre[2]
        window = Window(centre, reach_m[0] / scale, reach_m[1] / scale, reach_rad)
        shrunk = peaks(fixed / units, points / units, window, count)
        return [(scale * x, scale * y, yaw) for x, y, yaw in shrunk]
    ranges_m = np.hypot(points[:, 0], points[:, 1])
    rows = np.flatnonzero(ranges_m < MAX_RANGE_M)
    if not len(rows):
        return []
    rows = rows[np.linspace(0, len(rows) - 1, min(PROBES, len(rows))).astype(int)]
    ranges_m = np.sort(ranges_m[rows])
    step_rad = min(1.5 * CELL_M / ranges_m[3 * len(rows) // 4], MAX_STEP_RAD)
    steps = math.ceil(min(reach_rad, math.pi) / step_rad)
    yaws = centre[2] + np.linspace(-1, 1, 2 * steps + 1) * min(reach_rad, math.pi)
    margin = int(ranges_m[-1] / CELL_M) + 1
    half_width, half_height = (margin + math.ceil(each / CELL_M) for each in reach_m)
    low = centre[0] - (half_width + 0.5) * CELL_M, centre[1] - (half_height + 0.5) * CELL_M
    grid = _grid(fixed, *low, 2 * half_width + 1, 2 * half_height + 1)
    found = _correlate(grid, np.ascontiguousarray(points[rows, :4]), yaws, margin)
    found = found[found[:, 0] >= MIN_SHARE * found[:, 0].max(initial=0)]
    found[:, 1:3] = found[:, 1:3] * CELL_M + low
    best: list[Pose2] = []
    while len(found) and len(best) < count:
        _, x, y, yaw = found[found[:, 0].argmax()].tolist()
        best.append((x, y, yaw))
        is_shifted = np.hypot(found[:, 1] - x, found[:, 2] - y) > APART_M
        found = found[is_shifted | (np.cos(found[:, 3] - yaw) < math.cos(APART_RAD))]
    return best
