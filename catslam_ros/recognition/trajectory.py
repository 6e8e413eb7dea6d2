"""The continuous trajectory of raw odometry (eq. 20), and motion along it (eq. 24 to 28)."""

import numpy as np

from catslam_ros.arrays import Array, Growing
from catslam_ros.recognition.rows import Row
from catslam_ros.runtime.kernels import njit

MAX_SEARCH_SEGMENTS = 12


@njit(inline="always")
def _wrap(angle: float) -> float:
    return float(angle - 2 * np.pi * np.rint(angle / (2 * np.pi)))


@njit("f8[::1](f8[:, ::1], f8[::1], b1[::1], f8[:, ::1], f8, f8, i8)", cache=True, fastmath=True)
def _slide(
    path: Array,
    positions: Array,
    flipped: Array,
    steps: Array,
    sigma_m: float,
    sigma_rad: float,
    last: int,
) -> Array:
    errors = np.empty(len(positions))
    per_m2, per_rad2 = sigma_m**-2, sigma_rad**-2
    for i, position in enumerate(positions):
        home = min(int(position), len(path) - 2)
        along = position - home
        start = path[home]
        end = path[home + 1]
        yaw = start[2] + along * (end[2] - start[2])
        arc = start[3] + along * (end[3] - start[3])
        # A robot that faces the other way sees the path's left turns as right turns. One that
        # backs up is not flipped: its step is negative, and the search runs both ways.
        sign = -1.0 if flipped[i] else 1.0
        cos, sin = sign * np.cos(yaw), sign * np.sin(yaw)
        x = start[0] + along * (end[0] - start[0]) + cos * steps[i, 0] - sin * steps[i, 1]
        y = start[1] + along * (end[1] - start[1]) + sin * steps[i, 0] + cos * steps[i, 1]
        yaw += steps[i, 2]
        reach = 1.5 * np.hypot(steps[i, 0], steps[i, 1]) + 3 * sigma_m
        least = 1e12
        first = max(min(home, last - 1) - MAX_SEARCH_SEGMENTS, 0)
        for segment in range(first, min(home + MAX_SEARCH_SEGMENTS, last)):
            if path[segment + 1, 3] < arc - reach or path[segment, 3] > arc + reach:
                continue
            dx = path[segment + 1, 0] - path[segment, 0]
            dy = path[segment + 1, 1] - path[segment, 1]
            turn = path[segment + 1, 2] - path[segment, 2]
            ex, ey = x - path[segment, 0], y - path[segment, 1]
            eyaw = _wrap(yaw - path[segment, 2] - turn / 2) + turn / 2
            length = per_m2 * (dx * dx + dy * dy) + per_rad2 * turn * turn + 1e-12
            fraction = (per_m2 * (ex * dx + ey * dy) + per_rad2 * eyaw * turn) / length
            fraction = min(max(fraction, 0.0), 1.0)
            error = per_m2 * ((ex - fraction * dx) ** 2 + (ey - fraction * dy) ** 2)
            error += per_rad2 * (eyaw - fraction * turn) ** 2
            if error < least:
                least, positions[i] = error, segment + fraction
        errors[i] = least
    return errors


class Trajectory:
    """The planar trajectory of raw odometry.

    It is never corrected, so that two passes over one place have the same local shape.
    """

    def __init__(self) -> None:
        # x, y, yaw and distance travelled. Yaw is not wrapped, so it interpolates by the short arc.
        self._path = Growing(np.float64, 4)

    def __len__(self) -> int:
        return len(self._path)

    @property
    def arcs_m(self) -> Array:
        """The distance travelled at each keyframe."""
        return self._path.rows[:, 3]

    def append(self, step: Array) -> None:
        """Add a keyframe at x, y and yaw from the last one."""
        x, y, yaw, arc = self._path.rows[-1] if len(self) else (0.0, 0.0, 0.0, 0.0)
        forward, left, turn = step
        cos, sin = np.cos(yaw), np.sin(yaw)
        x, y = x + cos * forward - sin * left, y + sin * forward + cos * left
        self._path.append([x, y, yaw + turn, arc + np.hypot(forward, left)])

    def is_backing(self, row: Row) -> bool:
        """Whether the robot reached this keyframe going backwards."""
        before, here = self._path.rows[[max(row - 1, 0), row]]
        return bool((here[:2] - before[:2]) @ [np.cos(here[2]), np.sin(here[2])] < 0)

    def arcs_at(self, positions: Array) -> Array:
        """The distance travelled at these positions."""
        before = np.minimum(positions.astype(int), len(self) - 2)
        start, end = self.arcs_m[before], self.arcs_m[before + 1]
        return np.asarray(start + (positions - before) * (end - start))

    def slide(
        self, positions: Array, flipped: Array, steps: Array, sigmas: Array, last: Row
    ) -> tuple[Array, Array]:
        """Take each step, and project to the trajectory's likeliest point up to row `last`.

        `sigmas` are those of x, y and yaw; the first two are equal, so eq. 25 needs no Jacobian.
        Returns the new positions, and the squared Mahalanobis distance of each projection.
        """
        moved = positions.astype(float)
        errors = _slide(self._path.rows, moved, flipped, steps, sigmas[0], sigmas[2], last)
        return np.minimum(moved, last), errors
