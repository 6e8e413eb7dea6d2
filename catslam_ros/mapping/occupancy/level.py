"""What a level planar laser shows: the obstacles and the free space at its own height."""

from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.mapping.occupancy.evidence import CLEAR, DRIVEN, HIT, MISS, NO_EVIDENCE, updated
from catslam_ros.mapping.occupancy.panes import find_panes
from catslam_ros.runtime.kernels import njit

BODY_M = 0.45
"""A thin thing this near to the laser may be part of the robot. Any other was seen from afar."""
THIN_M = 0.08, 0.15
"""A return is of a thin thing if its scan has no other at such a distance from it."""

# How a ray ends.
OPEN, SOLID, IGNORED, ON_FLOOR, NO_RETURN = range(5)
_UNANSWERED = 2
"""The mark of a beam with no return. It may have met glass or black, so it overrules nothing."""
_SHIELD = 1
"""The mark of an ignored return, which stops rays and changes no evidence."""


@dataclass(frozen=True, eq=False)
class LevelView:
    """One laser's rays of one keyframe, in the base frame."""

    height_m: float
    rays: Array
    """Rows of x0, y0, x1, y1."""
    ends: Array
    panes: Array


def level_view(height_m: float, rays: Array, ends: Array) -> LevelView:
    """The first ray is of the newest scan."""
    _ignore_body(rays, ends)
    return LevelView(height_m, rays.astype(np.float16), ends, find_panes(rays, ends == SOLID))


@njit("void(f8[:, ::1], u1[::1])", cache=True)
def _ignore_body(rays: Array, ends: Array) -> None:
    ranges_m = np.sqrt((rays[:, 2] - rays[:, 0]) ** 2 + (rays[:, 3] - rays[:, 1]) ** 2)
    near = np.flatnonzero((ranges_m < BODY_M + THIN_M[1]) & (ends == SOLID))
    for row in near[ranges_m[near] < BODY_M]:
        is_thin = True
        for other in near:
            if rays[other, 0] == rays[row, 0] and rays[other, 1] == rays[row, 1]:
                apart_m = np.hypot(rays[other, 2] - rays[row, 2], rays[other, 3] - rays[row, 3])
                is_thin &= not THIN_M[0] < apart_m < THIN_M[1]
        if is_thin:
            ends[row] = IGNORED


@njit("i1[:, ::1](f8[:, ::1], u1[::1], i8, i8)", cache=True)
def level_marks(rays: Array, ends: Array, width: int, height: int) -> Array:
    """What rays say of each cell. They are given in cells, and keep off the border."""
    marks = np.zeros((height, width), np.int8)
    for ray in range(len(rays)):
        row, column = int(rays[ray, 3]), int(rays[ray, 2])
        if ends[ray] == SOLID:
            marks[row, column] = HIT
        elif ends[ray] == IGNORED and marks[row, column] != HIT:
            marks[row, column] = _SHIELD
    for ray in range(len(rays)):
        mark = _UNANSWERED if ends[ray] == NO_RETURN else MISS
        x, y = rays[ray, 0], rays[ray, 1]
        dx, dy = rays[ray, 2] - x, rays[ray, 3] - y
        steps = int(max(abs(dx), abs(dy))) + 1
        dx = dx / steps
        dy = dy / steps
        for step in range(steps):
            row, column = int(y + step * dy), int(x + step * dx)
            if marks[row, column] == HIT:  # The ray has only passed beside it.
                break
            if marks[row, column] == 0 or marks[row, column] == _UNANSWERED:
                marks[row, column] = mark
    # A ray may graze a wall, so a cell is surely clear only if all round it were seen through.
    sure = marks.copy()
    for row in range(1, height - 1):
        above, here, below = marks[row - 1], marks[row], marks[row + 1]
        out = sure[row]
        for at in range(1, width - 1):
            most = max(
                max(above[at - 1], above[at], above[at + 1]),
                max(here[at - 1], here[at], here[at + 1]),
                max(below[at - 1], below[at], below[at + 1]),
            )
            out[at] = CLEAR if most < 0 else 0 if here[at] == _SHIELD else here[at]
    for on_floor in np.flatnonzero(ends == ON_FLOOR):
        row, column = int(rays[on_floor, 3]), int(rays[on_floor, 2])
        for near_row in range(row - 1, row + 2):
            for near in range(column - 1, column + 2):
                if sure[near_row, near] != HIT:
                    sure[near_row, near] = DRIVEN
    return sure


@njit("void(i1[:, :], i1[:, :])", cache=True)
def add_marks(evidence: Array, marks: Array) -> None:
    for row in range(marks.shape[0]):
        for column in range(marks.shape[1]):
            if marks[row, column] == _UNANSWERED:
                if evidence[row, column] == NO_EVIDENCE:
                    evidence[row, column] = MISS
            elif marks[row, column] != 0:
                evidence[row, column] = updated(evidence[row, column], marks[row, column])
