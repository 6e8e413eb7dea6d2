"""An occupancy grid with free space, from any sensor's rays."""

from dataclasses import dataclass

import cv2
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.ground import find_ground, looks_down
from catslam_ros.runtime.kernels import njit

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
MAX_RANGE_M = 25.0
STEP_M, STEP_PER_M = 0.12, 0.015
"""What is lower than this, at a range, counts as ground. One plane fits far ground less well."""
LEVEL_RAD = 0.01
GAP_M = 0.4
"""A thinned cloud draws a fence as dots. Those closer than this are taken to be one obstacle."""
MIN_EVIDENCE, MAX_EVIDENCE = -8, 30
"""So three keyframes add an obstacle and four clear one, however long the cell was otherwise."""
GROWTH_CELLS = 128
# What one keyframe says of a cell, in log odds. Rays miss thin things, so a hit counts for more.
_HIT, _MISS = 4, -1
_CLEAR = -2
"""The mark of a miss that is sure, which also halves the evidence for an obstacle."""
_NO_EVIDENCE = -128
_AROUND = np.ones((3, 3), np.uint8)


@dataclass(frozen=True, eq=False)
class Grid:
    """A 2D occupancy grid."""

    cells: Array
    """As in a nav_msgs/OccupancyGrid: int8, with y along the rows' index and x along a row."""
    cell_m: float
    corner_m: tuple[float, float]
    """The least x and y of cell (0, 0), in the map frame."""


class GridBuilder:
    """An occupancy grid builder that grows with the map. Beyond `max_cells`, cell size doubles."""

    def __init__(self, config: MappingConfig, max_cells: int) -> None:
        self.cell_m = config.cell_m
        self._headroom_m = config.headroom_m
        self._max_cells = max_cells
        self._evidence = np.zeros((0, 0), np.int8)
        self._corner = np.zeros(2, int)

    def add(self, map_from_base: Pose, cloud: Cloud) -> None:
        rows, solid, level = self._returns(cloud)
        stations = np.vstack([cloud.origins, np.zeros(3)])
        both = poses.transform(map_from_base, np.vstack([stations, cloud.points[rows]]))[:, :2]
        self._cover(both.min(axis=0), both.max(axis=0))
        both = both / self.cell_m - self._corner
        low = both.min(axis=0).astype(int)
        starts, ends = np.split(np.ascontiguousarray(both - low), [len(stations)])
        width, height = both.max(axis=0).astype(int) - low + 1
        marks = np.zeros((height, width), np.int8)
        marks[tuple(ends[solid].astype(int).T[::-1])] = _HIT
        side = 2 * int(GAP_M / self.cell_m - 0.5) + 1
        hits = cv2.boxFilter(marks.view(np.uint8), -1, (side, side), normalize=False)
        _trace(marks, hits >= 2 * _HIT, starts[cloud.origin_rows[rows]], ends, level, 2 * side)
        # A ray may pass over an obstacle or graze a wall. So a cell is surely clear only if a
        # planar laser saw through it, or its floor was seen, and the same holds all round it.
        seen = marks == _MISS
        if not level.all():
            floor = np.zeros(marks.shape, np.uint8)
            floor[tuple(ends[~solid].astype(int).T[::-1])] = 1
            seen = (marks != _HIT) & (cv2.morphologyEx(floor, cv2.MORPH_CLOSE, _AROUND) > 0)
        clear = cv2.erode(seen.view(np.uint8), _AROUND, borderValue=(0,)) > 0
        # Lasers that look sideways never see the strip that the robot itself drove over.
        driven = np.zeros(marks.shape, np.uint8)
        cv2.fillConvexPoly(driven, cv2.convexHull(starts.astype(np.int32)), (1,))
        marks[driven > 0] = _MISS
        marks[clear & (marks == _MISS)] = _CLEAR
        _accumulate(self._evidence, marks, *low)

    def grid(self) -> Grid:
        """Cut to what is known, or a single unknown cell if nothing is."""
        known = self._evidence != _NO_EVIDENCE
        if not known.any():
            return Grid(np.full((1, 1), UNKNOWN, np.int8), self.cell_m, (0.0, 0.0))
        left, bottom, width, height = cv2.boundingRect(known.view(np.uint8))
        window = np.s_[bottom : bottom + height, left : left + width]
        occupied = self._evidence[window] > 0
        free = np.pad(known[window] & ~occupied, 1).view(np.uint8)
        # Rays fan out, and leave slivers between them.
        closed = cv2.morphologyEx(free, cv2.MORPH_CLOSE, _AROUND)[1:-1, 1:-1]
        cells = np.where(closed, np.int8(FREE), np.int8(UNKNOWN))
        cells[occupied] = OCCUPIED
        x_m, y_m = ((self._corner + np.array([left, bottom])) * self.cell_m).tolist()
        return Grid(cells, self.cell_m, (x_m, y_m))

    def _returns(self, cloud: Cloud) -> tuple[Array, Array, Array]:
        """The rows that bear on driving, which of them are obstacles, and which rays are level."""
        rays = cloud.points - cloud.origins[cloud.origin_rows]
        ranges_m = np.hypot(rays[:, 0], rays[:, 1])
        level = np.abs(rays[:, 2]) < LEVEL_RAD * ranges_m
        if (plane := find_ground(cloud)) is None:
            heights_m = rays[:, 2]
            solid = wanted = ~looks_down(rays)
        else:
            heights_m = cloud.points[:, 2] - cloud.points[:, :2] @ plane[:2] - plane[2]
            step_m = STEP_M + STEP_PER_M * ranges_m
            # A level beam cannot have met the floor, however low its laser is mounted.
            solid = (heights_m > step_m) | level
            wanted = heights_m > -step_m  # A drop is not somewhere to drive.
        rows = np.flatnonzero(wanted & (heights_m < self._headroom_m) & (ranges_m < MAX_RANGE_M))
        return rows, solid[rows], level[rows]

    def _cover(self, low_m: Array, high_m: Array) -> None:
        def cells(place_m: Array, beyond: int) -> Array:
            blocks = np.floor(place_m / self.cell_m / GROWTH_CELLS).astype(int)
            return np.asarray((blocks + beyond) * GROWTH_CELLS)

        if not self._evidence.size:
            self._corner = cells(low_m, 0)
        while True:
            end = self._corner + self._evidence.shape[::-1]
            before = np.maximum(self._corner - cells(low_m, 0), 0)
            after = np.maximum(cells(high_m, 1) - end, 0)
            if np.prod(end - self._corner + before + after, dtype=float) <= self._max_cells:
                break
            self._coarsen()
        if before.any() or after.any():
            self._pad(before, after)

    def _coarsen(self) -> None:
        self._pad(self._corner % 2, (self._corner + self._evidence.shape[::-1]) % 2)
        rows = np.maximum(self._evidence[::2], self._evidence[1::2])
        self._evidence = np.maximum(rows[:, ::2], rows[:, 1::2])
        self._corner = self._corner // 2
        self.cell_m = 2 * self.cell_m

    def _pad(self, before: Array, after: Array) -> None:
        widths = np.c_[before, after][::-1]
        self._evidence = np.pad(self._evidence, widths, constant_values=_NO_EVIDENCE)
        self._corner = self._corner - before


@njit("void(i1[:, ::1], b1[:, ::1], f8[:, ::1], f8[:, ::1], b1[::1], i8)", cache=True)
def _trace(marks: Array, gaps: Array, starts: Array, ends: Array, level: Array, near: int) -> None:
    """A ray frees cells only up to the first obstacle, since it may have passed over or under it.

    Unless it is level, it also stops at `gaps`, but for those within `near` cells of its end.
    """
    for ray in range(len(ends)):
        x, y = starts[ray, 0], starts[ray, 1]
        dx, dy = ends[ray, 0] - x, ends[ray, 1] - y
        steps = int(max(abs(dx), abs(dy))) + 1
        dx = dx / steps
        dy = dy / steps
        wary = 0 if level[ray] else steps - near
        for step in range(steps):
            row, column = int(y + step * dy), int(x + step * dx)
            if marks[row, column] == _HIT or (step < wary and gaps[row, column]):
                break
            marks[row, column] = _MISS


@njit("void(i1[:, ::1], i1[:, ::1], i8, i8)", cache=True)
def _accumulate(evidence: Array, marks: Array, left: int, bottom: int) -> None:
    for row in range(min(marks.shape[0], evidence.shape[0] - bottom)):
        for column in range(min(marks.shape[1], evidence.shape[1] - left)):
            if marks[row, column] != 0:
                old = evidence[bottom + row, left + column]
                mark = marks[row, column]
                old = 0 if old == _NO_EVIDENCE else old
                new = min(old, old // 2) + _MISS if mark == _CLEAR else old + mark
                evidence[bottom + row, left + column] = min(max(new, MIN_EVIDENCE), MAX_EVIDENCE)
