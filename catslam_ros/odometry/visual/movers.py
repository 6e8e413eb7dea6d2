"""Remembers where in the camera's view things move of their own accord, as people do.

The view is a grid of rows, columns and depths. It is fixed to the camera, since a person who walks
ahead and a polished floor both keep their place in it. A view is a corner's x, y and disparity.
"""

from collections import deque

import numpy as np
from numba import b1, f8, i8, void

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import Corners
from catslam_ros.runtime.kernels import njit

_PAUSE_S = 1.0
"""A person who pauses for less stays a mover."""
_SPREAD_S = 0.25
"""What is only beside a mover is doubted for less, or a glossy screen would hide its whole wall."""
_MEMORY_S = 8.0
"""How long the scene may be hidden. What is in view after that is taken for the scene."""
_SCENES = 10
"""How many times the static corners are stored in `_MEMORY_S`."""
_CELLS, _MIN_CELL_PX = 200, 20.0
"""Over the image, so that a cell and its neighbours hold about ten corners."""
_FARTHEST_M, _DEPTH_RATIO, _LAYERS = 30.0, 1.15, 40
_MIN_WITNESSES = 3
"""Fewer neighbouring corners that disagree are mistakes of tracking."""


class Movers:
    """The parts of the view whose corners must not place the camera."""

    def __init__(self, camera: StereoCamera) -> None:
        self.has_seen_scene = False
        self._camera = camera
        ideal = camera.rectified
        cell_px = max(np.sqrt(ideal.width * ideal.height / _CELLS), _MIN_CELL_PX)
        self._scales = np.array([cell_px, camera.disparity_at_1m_px / _FARTHEST_M])
        shape = int(ideal.height / cell_px) + 1, int(ideal.width / cell_px) + 1, _LAYERS
        self._until_s = np.full(shape, -np.inf)
        self._now_s = 0.0
        self._before_s = 0.0
        """The time of the frame before. Its marks hold until this frame has been judged."""
        self._seen_s = 0.0
        self._scenes: deque[tuple[float, Array]] = deque()
        """Times, and the points in the odometry's frame that then stood still."""

    def advance(self, elapsed_s: float) -> None:
        self._before_s = self._now_s
        self._now_s += elapsed_s
        while self._scenes and self._scenes[0][0] < self._now_s - _MEMORY_S:
            self._scenes.popleft()

    def hold(self, views: Array) -> Array:
        """Which of these views are in a part that moves."""
        return np.asarray(_marked(self._until_s, self._cells(views), self._before_s))

    def mark(self, views: Array, moved: Array) -> None:
        """Take all the corners of a frame, and which of them `moved`."""
        if self._now_s - self._seen_s < _MEMORY_S:
            _mark(self._until_s, self._cells(views), moved, self._before_s, self._now_s)

    def clear(self) -> None:
        """For when the scene was taken for the mover."""
        self._until_s[:] = -np.inf

    def see_scene(self, corners: Corners, odom_from_camera: Pose) -> None:
        """Take the corners that placed the camera."""
        self.has_seen_scene = True
        self._seen_s = self._now_s
        if not self._scenes or self._now_s - self._scenes[-1][0] >= _MEMORY_S / _SCENES:
            points = corners.points(self._camera)[corners.is_measured]
            self._scenes.append((self._now_s, poses.transform(odom_from_camera, points)))

    def forget_scene(self) -> None:
        self._scenes.clear()

    def suspect_intruders(self, views: Array, tracked: Array, odom_from_camera: Pose) -> None:
        """New corners that hide the known scene count as movers until a frame has judged them."""
        if not self._scenes:
            return
        ideal = self._camera.rectified
        points = np.vstack([scene for _, scene in self._scenes])
        size_px = ideal.width, ideal.height
        scene = _seen(self._camera.lens, poses.invert(odom_from_camera), points, *size_px)
        scene = np.vstack([scene, tracked[~self.hold(tracked)]])
        _mark_in_front(self._until_s, self._cells(views), self._cells(scene), self._now_s)

    def _cells(self, views: Array) -> Array:
        return np.asarray(_cells_of(views, self._scales, self._until_s))


_GRID, _CELL_ROWS = f8[:, :, ::1], i8[:, ::1]


@njit((f8[:, :], f8[::1], _GRID), cache=True, fastmath=True)
def _cells_of(views: Array, scales: Array, grid: Array) -> Array:
    cells = np.empty((len(views), 3), np.int64)
    for index in range(len(views)):
        layer = np.log(max(views[index, 2] / scales[1], 1.0)) / np.log(_DEPTH_RATIO)
        place = views[index, 1] / scales[0], views[index, 0] / scales[0], layer
        for axis in range(3):
            cells[index, axis] = min(max(int(place[axis]), 0), grid.shape[axis] - 1)
    return cells


@njit((_GRID, _CELL_ROWS, f8), cache=True)
def _marked(until_s: Array, cells: Array, since_s: float) -> Array:
    marked = np.empty(len(cells), np.bool_)
    for index in range(len(cells)):
        marked[index] = until_s[cells[index, 0], cells[index, 1], cells[index, 2]] >= since_s
    return marked


@njit((f8[::1], f8[:, :], f8[:, :], i8, i8), cache=True, fastmath=True)
def _seen(lens: Array, pose: Pose, points: Array, width: int, height: int) -> Array:
    """The views of those points that are in the image."""
    views = np.empty((len(points), 3))
    count = 0
    for index in range(len(points)):
        a, b, c = points[index, 0], points[index, 1], points[index, 2]
        z = max(pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] * c + pose[2, 3], 1e-6)
        x = lens[0] * (pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] * c + pose[0, 3]) / z + lens[2]
        y = lens[1] * (pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] * c + pose[1, 3]) / z + lens[3]
        if 0 <= x < width and 0 <= y < height:
            views[count, 0], views[count, 1], views[count, 2] = x, y, lens[0] * lens[4] / z
            count += 1
    return views[:count]


@njit(void(_GRID, _CELL_ROWS, _CELL_ROWS, f8), cache=True)
def _mark_in_front(until_s: Array, cells: Array, scene: Array, end_s: float) -> None:
    """Mark the cells that are clearly nearer than all of the scene round them."""
    nearest = np.full((until_s.shape[0] + 2, until_s.shape[1] + 2), -1)
    for index in range(len(scene)):
        row, column = scene[index, 0] + 1, scene[index, 1] + 1
        nearest[row, column] = max(nearest[row, column], scene[index, 2])
    for index in range(len(cells)):
        row, column, layer = cells[index, 0], cells[index, 1], cells[index, 2]
        behind = -1
        for i in range(row, row + 3):
            for j in range(column, column + 3):
                behind = max(behind, nearest[i, j])
        if 0 <= behind < layer - 1:
            until_s[row, column, layer] = max(until_s[row, column, layer], end_s)


@njit(void(_GRID, _CELL_ROWS, b1[::1], f8, f8), cache=True)
def _mark(until_s: Array, cells: Array, moved: Array, since_s: float, now_s: float) -> None:
    """Mark the surroundings of each corner that moved, if most of the corners there did."""
    for index in range(len(cells)):
        if not moved[index]:
            continue
        row, column, layer = cells[index, 0], cells[index, 1], cells[index, 2]
        movers = others = 0
        for other in range(len(cells)):
            apart = abs(cells[other, 0] - row), abs(cells[other, 1] - column)
            if max(apart[0], apart[1], abs(cells[other, 2] - layer)) <= 1:
                movers += moved[other]
                others += not moved[other]
        if (movers >= _MIN_WITNESSES or until_s[row, column, layer] >= since_s) and movers > others:
            for i in range(max(row - 1, 0), min(row + 2, until_s.shape[0])):
                for j in range(max(column - 1, 0), min(column + 2, until_s.shape[1])):
                    for k in range(max(layer - 1, 0), min(layer + 2, _LAYERS)):
                        until_s[i, j, k] = max(until_s[i, j, k], now_s + _SPREAD_S)
            until_s[row, column, layer] = now_s + _PAUSE_S
