"""Glass and mirrors, which return a laser's beam only when it meets them head-on.

That glint slides along the pane as the robot drives by, and other beams pass where it just was.
"""

import math

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.mapping.occupancy.evidence import CLEAR, HIT, updated
from catslam_ros.runtime.kernels import njit

MAX_RANGE_M = 5.0
BEARINGS = 360
PASSED_M = 0.2
"""A beam has passed a point if it goes on by this much."""
REACH_M = 0.6
"""A pane is fitted to the returns within this distance."""
MIN_HEAD_ON = math.cos(math.radians(10))
THICKNESS_M = 0.035
"""To each side of the pane's line."""
MAX_GLINT_RAD = math.radians(20)
"""The widest glint. To take a person for glass is the safer mistake."""
MIN_ON_LINE = 0.8
MIN_LENGTH_M = 0.1
OVERLAP_M = 0.1
"""A pane is drawn longer at each end, to reach the glints of the next scan."""


@njit(inline="always")
def _bearing(x: float, y: float) -> int:
    return int((math.atan2(y, x) / math.tau + 1) * BEARINGS) % BEARINGS


@njit(cache=True)
def _were_passed(rays: Array, is_hit: Array) -> Array:
    """Which returns of the earlier scans lie where the beams of the newest went through."""
    x0, y0 = rays[0, 0], rays[0, 1]
    ranges_m = np.full(BEARINGS, np.inf)
    passed = np.zeros(len(rays), np.bool_)
    for is_newest in (True, False):
        for row in range(len(rays)):
            if (rays[row, 0] == x0 and rays[row, 1] == y0) != is_newest:
                continue
            x, y = rays[row, 2] - x0, rays[row, 3] - y0
            range_m = math.sqrt(x * x + y * y)
            if is_newest:
                bearing = _bearing(x, y)
                for near in range(bearing - 1, bearing + 2):
                    ranges_m[near % BEARINGS] = min(ranges_m[near % BEARINGS], range_m)
            elif is_hit[row] and range_m < MAX_RANGE_M:
                passed[row] = range_m + PASSED_M < ranges_m[_bearing(x, y)] < np.inf
    return passed


@njit("f8[:, ::1](f8[:, ::1], b1[::1])", cache=True)
def find_panes(rays: Array, is_hit: Array) -> Array:
    """As segments, from one laser's rays. The first ray is of its newest scan."""
    passed = _were_passed(rays, is_hit)
    panes = np.empty((passed.sum(), 4))
    if not len(panes):
        return panes
    xs, ys = rays[:, 2], rays[:, 3]
    lengths_m = np.sqrt((xs - rays[:, 0]) ** 2 + (ys - rays[:, 1]) ** 2) + 1e-9
    aheads, lefts = (xs - rays[:, 0]) / lengths_m, (ys - rays[:, 1]) / lengths_m
    is_due = passed.copy()
    count = 0
    for seed in np.flatnonzero(passed):
        if not is_due[seed]:
            continue
        is_near = (xs - xs[seed]) ** 2 + (ys - ys[seed]) ** 2 < REACH_M**2
        is_alike = aheads * aheads[seed] + lefts * lefts[seed] > MIN_HEAD_ON
        near = np.flatnonzero(is_near & is_alike & is_hit)
        glints = near[passed[near]]
        is_due[glints] = False
        angle_rad = math.atan2(lefts[glints].sum(), aheads[glints].sum())
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        depths_m = cos * xs[near] + sin * ys[near]
        depth_m = np.median(depths_m[passed[near]])
        on_line = near[np.abs(depths_m - depth_m) < THICKNESS_M]
        if passed[on_line].sum() < max(MIN_ON_LINE * len(glints), 2):
            continue
        # Someone who walks alongside shows a wider face than a glint, and is shorter than a wall.
        is_newest = (rays[:, 0] == rays[0, 0]) & (rays[:, 1] == rays[0, 1]) & is_hit
        sides_m = cos * (ys - rays[0, 1]) - sin * (xs - rays[0, 0])
        is_face = np.abs(cos * xs + sin * ys - depth_m) < 3 * THICKNESS_M
        face_m = sides_m[is_newest & is_face & (np.abs(sides_m) < REACH_M)]
        is_short = len(face_m) > 0 and np.abs(face_m).max() < 0.7 * REACH_M
        if is_short and np.ptp(face_m) > MAX_GLINT_RAD * lengths_m[seed]:
            continue
        # A glint moves with the laser, which tells it from a person who crosses in front.
        along_m = cos * ys[on_line] - sin * xs[on_line]
        if (
            min(np.ptp(along_m), np.ptp(cos * rays[on_line, 1] - sin * rays[on_line, 0]))
            > MIN_LENGTH_M
        ):
            for end, side_m in enumerate((along_m.min() - OVERLAP_M, along_m.max() + OVERLAP_M)):
                panes[count, 2 * end] = cos * depth_m - sin * side_m
                panes[count, 2 * end + 1] = sin * depth_m + cos * side_m
            count += 1
    return panes[:count].copy()


@njit("void(i1[:, :, :], f8[:, ::1], f8)", cache=True)
def add_panes(layers: Array, panes: Array, cell_m: float) -> None:
    """The two layers hold a pane's evidence and its direction in degrees. `panes` are in cells."""
    is_done = np.zeros(layers.shape[1:], np.bool_)
    for x0, y0, x1, y1 in panes:
        length = math.hypot(x1 - x0, y1 - y0)
        cos, sin = (x1 - x0) / length, (y1 - y0) / length
        steps = int(3 * length) + 2
        for along in np.linspace(0, length, steps):
            for aside in np.linspace(-1, 1, int(0.1 / cell_m) + 2) * THICKNESS_M / cell_m:
                row = math.floor(y0 + sin * along + cos * aside)
                column = math.floor(x0 + cos * along - sin * aside)
                is_inside = 0 <= row < layers.shape[1] and 0 <= column < layers.shape[2]
                if is_inside and not is_done[row, column]:
                    is_done[row, column] = True
                    layers[0, row, column] = updated(max(layers[0, row, column], 0), HIT)
                    layers[1, row, column] = round(math.degrees(math.atan2(sin, cos))) % 180 - 90


@njit("void(i1[:, :, :], i1[:, :], f8[:, ::1], f8)", cache=True)
def clear_panes(layers: Array, marks: Array, origins: Array, cell_m: float) -> None:
    """A pane has gone if the laser saw through it from where it would have glinted."""
    for row, column in np.argwhere((layers[0] > 0) & (marks == CLEAR)):
        angle_rad = math.radians(layers[1, row, column] + 90)
        xs, ys = origins[:, 0] - column - 0.5, origins[:, 1] - row - 0.5
        along = math.cos(angle_rad) * xs + math.sin(angle_rad) * ys
        is_abreast = along.min() < 0.5 and along.max() > -0.5
        if is_abreast and math.hypot(xs[0], ys[0]) * cell_m < MAX_RANGE_M:
            layers[0, row, column] = updated(layers[0, row, column], CLEAR)
