"""Tests between line segments in the plane. Each is a row of x0, y0, x1, y1."""

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

NO_SEGMENTS = np.zeros((0, 4))


def moved(segments: Array, affine: Array) -> Array:
    """By a 2x3 matrix. It takes points too."""
    points = segments.reshape(-1, 2) @ affine[:, :2].T + affine[:, 2]
    return np.asarray(points.reshape(segments.shape))


@njit("b1[::1](f8[:, :], f8[:, ::1], f8)", cache=True)
def are_near(points: Array, segments: Array, distance: float) -> Array:
    """Whether each point is within this distance of any segment."""
    found = np.zeros(len(points), np.bool_)
    for x0, y0, x1, y1 in segments:
        dx, dy = x1 - x0, y1 - y0
        per_square = 1 / (dx * dx + dy * dy + 1e-12)
        for row in range(len(points)):
            x, y = points[row, 0] - x0, points[row, 1] - y0
            share = min(max((x * dx + y * dy) * per_square, 0.0), 1.0)
            found[row] |= (x - share * dx) ** 2 + (y - share * dy) ** 2 < distance**2
    return found


@njit("f8[::1](f8[:, :], f8[:, ::1], f8)", cache=True)
def open_shares(rays: Array, walls: Array, margin: float) -> Array:
    """The share of each ray before its first wall. It is 1 if it ends within `margin` of that."""
    shares = np.ones(len(rays))
    for x0, y0, x1, y1 in walls:
        dx, dy = x1 - x0, y1 - y0
        length = np.sqrt(dx * dx + dy * dy) + 1e-12
        for row in range(len(rays)):
            ax, ay = rays[row, 0] - x0, rays[row, 1] - y0
            bx, by = rays[row, 2] - x0, rays[row, 3] - y0
            before, after = (dx * ay - dy * ax) / length, (dx * by - dy * bx) / length
            if before * after < 0 and abs(after) > margin:
                share = before / (before - after)
                along = (ax + share * (bx - ax)) * dx + (ay + share * (by - ay)) * dy
                if 0 <= along <= length**2:
                    shares[row] = min(shares[row], share)
    return shares
