"""Kernels that prepare a depth frame for direct alignment.

A field holds each pixel's brightness and inverse depth with their slopes. Inverse depth is linear
in the pixels of a plane, so its slopes give the tangent plane.
"""

import numpy as np
from numba import f4, f8, i8

from catslam_ros.arrays import Array
from catslam_ros.geometry.registration import SAME_SURFACE
from catslam_ros.runtime.kernels import njit

GREY, GREY_X, GREY_Y, NEAR, NEAR_X, NEAR_Y, IS_SMOOTH, U, V = range(9)
"""The channels of a field, and then a point's x/z and y/z."""
CHANNELS = 8

_IMAGE, FIELD = f4[:, ::1], f4[:, :, ::1]


@njit(_IMAGE(_IMAGE), cache=True, fastmath=True, error_model="numpy")
def halved(inverse: Array) -> Array:
    """The mean of those of each four pixels that lie on the nearest surface."""
    result = np.empty((inverse.shape[0] // 2, inverse.shape[1] // 2), np.float32)
    for row in range(result.shape[0]):
        upper, lower, out = inverse[2 * row], inverse[2 * row + 1], result[row]
        for column in range(result.shape[1]):
            a, b = upper[2 * column], upper[2 * column + 1]
            c, d = lower[2 * column], lower[2 * column + 1]
            least = f4(1 - 3 * SAME_SURFACE) * max(a, b, c, d)
            p, q, r, s = f4(a >= least), f4(b >= least), f4(c >= least), f4(d >= least)
            out[column] = (p * a + q * b + r * c + s * d) / (p + q + r + s)
    return result


@njit(FIELD(_IMAGE, _IMAGE), cache=True, fastmath=True, error_model="numpy")
def field_of(image: Array, inverse: Array) -> Array:
    """A pixel is smooth if it and its neighbours have depth, and lie on one surface."""
    height, width = image.shape
    field = np.zeros((height, width, CHANNELS), np.float32)
    bend, half = f4(SAME_SURFACE * max(1.0, 40 / width)), f4(0.5)
    for y in range(1, height - 1):
        up, grey, down, out = image[y - 1], image[y], image[y + 1], field[y].reshape(-1)
        above, near, below = inverse[y - 1], inverse[y], inverse[y + 1]
        for x in range(width - 2):
            a, b, c, d, middle = near[x], near[x + 2], above[x + 1], below[x + 1], near[x + 1]
            is_flat = (
                max(abs(a + b - middle - middle), abs(c + d - middle - middle)) < bend * middle
            )
            at = CHANNELS * (x + 1)
            out[at + GREY], out[at + NEAR] = grey[x + 1], middle
            out[at + GREY_X] = half * (grey[x + 2] - grey[x])
            out[at + GREY_Y] = half * (down[x + 1] - up[x + 1])
            out[at + NEAR_X], out[at + NEAR_Y] = half * (b - a), half * (d - c)
            out[at + IS_SMOOTH] = f4(is_flat & (min(a, b, c, d) > 0))
    return field


@njit(_IMAGE(FIELD, f8[::1], i8), cache=True, fastmath=True, error_model="numpy")
def select(field: Array, lens: Array, cell: int) -> Array:
    """A row for each cell that has depth: the pixel whose brightness is steepest."""
    height, width, _ = field.shape
    points, count = np.empty(((height // cell + 1) * (width // cell + 1), V + 1), np.float32), 0
    for top in range(1, height - cell, cell):
        for left in range(1, width - cell, cell):
            best, best_x, best_y = f4(-1), 0, 0
            for y in range(top, top + cell):
                for x in range(left, left + cell):
                    across, down = field[y, x, GREY_X], field[y, x, GREY_Y]
                    slope = across * across + down * down
                    if (field[y, x, NEAR] > 0) & (slope > best):
                        best, best_x, best_y = slope, x, y
            if best >= 0:
                for channel in range(U):
                    points[count, channel] = field[best_y, best_x, channel]
                points[count, U] = (best_x - lens[2]) / lens[0]
                points[count, V] = (best_y - lens[3]) / lens[1]
                count += 1
    return points[:count]
