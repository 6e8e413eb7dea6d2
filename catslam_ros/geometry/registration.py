"""Kernels that carry a depth image into another camera, as inverse depth. Zero is unknown."""

import numpy as np
from numba import f4, f8

from catslam_ros.arrays import Array, Pose
from catslam_ros.runtime.kernels import njit

SAME_SURFACE = 0.06
"""Neighbouring pixels whose inverse depths differ by a larger share lie across an outline."""
_NEAREST_M = 0.05

_IMAGE = f4[:, ::1]


@njit(_IMAGE(_IMAGE), cache=True, fastmath=True, error_model="numpy")
def inverted(depths_m: Array) -> Array:
    """What `resample` gives when each pixel stays where it is."""
    inverse = np.empty_like(depths_m)
    for row in range(len(depths_m)):
        line, out = depths_m[row], inverse[row]
        for column in range(len(line)):
            out[column] = f4(line[column] > _NEAREST_M) / max(line[column], f4(_NEAREST_M))
    return inverse


@njit(_IMAGE(_IMAGE, _IMAGE, _IMAGE), cache=True, fastmath=True, error_model="numpy")
def resample(depths_m: Array, xs: Array, ys: Array) -> Array:
    """The inverse depth at each x, y: bilinear within a surface, and the nearest at an outline."""
    height, width = depths_m.shape
    inverse = np.zeros(xs.shape, np.float32)
    for row in range(xs.shape[0]):
        for column in range(xs.shape[1]):
            x, y = xs[row, column], ys[row, column]
            if not (-0.5 < x < width - 0.5 and -0.5 < y < height - 0.5):
                continue
            left, top = np.uint32(max(x, f4(0))), np.uint32(max(y, f4(0)))
            right, bottom = np.uint32(min(left + 1, width - 1)), np.uint32(min(top + 1, height - 1))
            a, b = depths_m[top, left], depths_m[top, right]
            c, d = depths_m[bottom, left], depths_m[bottom, right]
            across, down = x - f4(left), y - f4(top)
            if min(a, b, c, d) > f4(1 - SAME_SURFACE) * max(a, b, c, d):
                upper, lower = a + across * (b - a), c + across * (d - c)
                depth_m = upper + down * (lower - upper)
            else:
                depth_m = (a if across < 0.5 else b) if down < 0.5 else (c if across < 0.5 else d)
            if depth_m > _NEAREST_M:
                inverse[row, column] = f4(1) / depth_m
    return inverse


@njit(_IMAGE(_IMAGE, f8[::1], f8[:, ::1]), cache=True, fastmath=True, error_model="numpy")
def reproject(inverse: Array, lens: Array, new_from_old: Pose) -> Array:
    """What the same lens (fx, fy, cx, cy) sees from a pose nearby. The nearer surface wins."""
    height, width = inverse.shape
    fx, fy, cx, cy = f4(lens[0]), f4(lens[1]), f4(lens[2]), f4(lens[3])
    (r00, r01, r02, tx), (r10, r11, r12, ty), (r20, r21, r22, tz), _ = new_from_old.astype(
        np.float32
    )
    # The rim takes what leaves the view, so that the loops need no branch.
    seen = np.zeros((height + 2) * (width + 2), np.float32)
    places, values = np.empty(width, np.int32), np.empty(width, np.float32)
    for row in range(height):
        v = (f4(row) - cy) / fy
        line = inverse[row]
        for column in range(width):
            u = (f4(np.int32(column)) - cx) / fx
            nearness = line[column]
            scale = f4(1) / max(r20 * u + r21 * v + r22 + tz * nearness, f4(1e-3))
            x = fx * (r00 * u + r01 * v + r02 + tx * nearness) * scale + cx + f4(1.5)
            y = fy * (r10 * u + r11 * v + r12 + ty * nearness) * scale + cy + f4(1.5)
            x, y = min(max(x, f4(0)), f4(width + 1)), min(max(y, f4(0)), f4(height + 1))
            places[column] = np.int32(y) * np.int32(width + 2) + np.int32(x)
            values[column] = nearness * scale
        for column in range(width):
            at = np.uint32(places[column])
            seen[at] = max(seen[at], values[column])
    # Where the view stretches, a crack of one pixel opens within a surface.
    padded = seen.reshape(height + 2, width + 2)
    filled = np.empty_like(inverse)
    for row in range(height):
        above, line, below, out = padded[row], padded[row + 1], padded[row + 2], filled[row]
        for column in range(width):
            value = line[column + 1]
            a, b, c, d = line[column], line[column + 2], above[column + 1], below[column + 1]
            across = (a + b) * f4(0.5) if min(a, b) > f4(1 - SAME_SURFACE) * max(a, b) else f4(0)
            down = (c + d) * f4(0.5) if min(c, d) > f4(1 - SAME_SURFACE) * max(c, d) else f4(0)
            out[column] = value if value > 0 else max(across, down)
    return filled
