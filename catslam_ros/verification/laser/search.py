"""Correlative search: try every shift and turn of one surface on a grid of the other.

ICP converges to the nearest local minimum. This finds the few promising starts, so that the
best can be compared with its rivals.
"""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.runtime.kernels import njit
from catslam_ros.verification.laser.surfaces import RANGE_CELLS, IcpCloud

REACH_M = 5.0
REACH_RAD = np.pi / 2
"""With the two directions of travel, this covers every heading."""
STEP_RAD = np.radians(3)
PROBES = 300
LAYERS = 24
_HIT, _UNKNOWN, _FREE = 8, 0, -6


class Grid:
    """The score grid of correlative scan matching.

    It is positive on a surface's upright parts, and negative where its rays passed freely.
    """

    def __init__(self, surface: IcpCloud) -> None:
        kind = surface.kind
        self._cell_m = kind.cell_m
        self._reach = int(np.ceil(REACH_M / kind.cell_m))
        width = 2 * (RANGE_CELLS + 2 * self._reach) + 1
        self._values = np.zeros((LAYERS, width, width), np.int8)
        self._centre = np.array([len(self._values) // 3, width // 2, width // 2]) + 0.5
        points, origins = self._in_cells(surface.points), self._in_cells(surface.origins)
        _fill(self._values, points, origins, surface.upright)

    def _in_cells(self, points: Array) -> Array:
        """Layer, row and column. Layers are thick, since the search tries no roll or pitch."""
        cells = points[:, [2, 0, 1]] * (np.array([0.5, 1, 1]) / self._cell_m) + self._centre
        return np.ascontiguousarray(cells)

    def is_free(self, points: Array) -> Array:
        cells = np.floor(self._in_cells(points)).astype(int)
        inside = ((cells >= 0) & (cells < self._values.shape)).all(axis=1)
        free = np.zeros(len(points), bool)
        free[inside] = self._values[tuple(cells[inside].T)] == _FREE
        return free

    def peaks(self, other: IcpCloud, guess: Pose, count: int) -> list[Pose]:
        """The best places for `other` around `guess`. None scores under half of the first."""
        from scipy.ndimage import maximum_filter  # Slow to import, and only lasers need it.

        upright = other.points[other.upright]
        probes = upright[np.linspace(0, len(upright) - 1, min(PROBES, len(upright))).astype(int)]
        turns_rad = np.arange(-REACH_RAD, REACH_RAD + STEP_RAD / 2, STEP_RAD)
        starts = [poses.from_planar(0, 0, turn_rad) @ guess for turn_rad in turns_rad]
        cells = self._in_cells(np.concatenate([poses.transform(s, probes) for s in starts]))
        cells = np.floor(cells).astype(np.int64).reshape(len(starts), -1, 3)
        scores = _correlate(self._values, cells, self._reach)

        good = scores > max(scores.max() // 2, 0)
        tops = np.argwhere(good & (scores == maximum_filter(scores, 5)))
        found: list[Array] = []
        for top in tops[np.argsort(-scores[tuple(tops.T)], kind="stable")]:
            if all(np.abs(top - earlier).max() > 2 for earlier in found):
                found.append(top)
            if len(found) == count:
                break
        return [
            poses.compose(np.eye(3), np.append(top[1:] - self._reach, 0) * self._cell_m)
            @ starts[top[0]]
            for top in found
        ]


@njit("void(i1[:, :, ::1], f8[:, ::1], f8[:, ::1], b1[::1])", cache=True)
def _fill(values: Array, points: Array, origins: Array, upright: Array) -> None:
    layers, width, _ = values.shape
    for row in range(len(points)):
        end, ray = points[row], points[row] - origins[row]
        steps = int(np.abs(ray).max()) + 1
        for step in range(2, steps):
            back = step / steps
            z, x, y = end[0] - back * ray[0], end[1] - back * ray[1], end[2] - back * ray[2]
            if 0 <= z < layers and 0 <= x < width and 0 <= y < width:
                values[int(z), int(x), int(y)] = _FREE
    # Rays graze surfaces and odometry blurs them, so no cell near one counts as free.
    for row in range(len(points)):
        z, x, y = int(np.floor(points[row, 0])), int(points[row, 1]), int(points[row, 2])
        for layer in range(max(z - upright[row], 0), min(z + upright[row] + 1, layers)):
            for dx in range(-1, 2):
                for dy in range(-1, 2):
                    away = dx * dx + dy * dy + (layer - z) ** 2
                    value = _HIT >> away if upright[row] else _UNKNOWN
                    values[layer, x + dx, y + dy] = max(values[layer, x + dx, y + dy], value)


@njit("i2[:, :, ::1](i1[:, :, ::1], i8[:, :, ::1], i8)", cache=True)
def _correlate(values: Array, cells: Array, reach: int) -> Array:
    """For each turn and each shift, the sum of the grid's values under the probes."""
    side = 2 * reach + 1
    scores = np.zeros((len(cells), side, side), np.int16)
    for turn in range(len(cells)):
        for probe in range(cells.shape[1]):
            z, x, y = cells[turn, probe, 0], cells[turn, probe, 1], cells[turn, probe, 2]
            if 0 <= z < len(values):
                for row in range(side):
                    for column in range(side):
                        # An unsigned index cannot wrap around, which lets the loop be vectorised.
                        at = np.uint64(y - reach + column)
                        scores[turn, row, column] += values[z, x - reach + row, at]
    return scores
