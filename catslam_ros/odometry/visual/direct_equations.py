"""The kernels of direct alignment: they prepare one level of the pyramid, and solve at it.

A field holds each pixel's brightness and inverse depth with their slopes. Inverse depth is linear
in the pixels of a plane, so its slopes give the tangent plane.

There are two kinds of residual, brightness and inverse depth. Each is weighed by Student's t with
a scale that is estimated, so no sensor's noise is assumed. Derivatives are the mean of both frames'
(Benhimane and Malis 2004). Half their difference is noise, which would look like information, as
on a bare wall, and so is taken out.
"""

from typing import Any

import numpy as np
from numba import b1, f4, f8, i8

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.registration import SAME_SURFACE
from catslam_ros.odometry.visual.reprojection import apply_step
from catslam_ros.runtime.kernels import njit

MIN_POINTS = 20
_ITERATIONS = 8
_FREEDOM = 4.0
"""Of Student's t."""
_WORTH = 100.0
"""Errors are correlated over an image, so all the points of one kind count as this many."""
_MIN_SLOPE = 1.5
"""In grey levels a pixel. Less is noise."""
_SLOPE_PX, _SLANT = 0.15, 0.7
"""A residual's error grows with the slope of the brightness, and with the surface's slant."""
_MIN_SCALES = 0.5, 2e-4
"""In grey levels, and in 1/m."""
_NOISE_MARGIN = 1.5
_SAME_INVERSE_DEPTH = 0.03
_GAIN_INFORMATION, _OFFSET_INFORMATION = 100.0, 1e-3
_BRIGHTNESS, _SHAPE = 0, 1
_RESIDUAL, _GAIN, _OFFSET, _NOISE = 6, 7, 8, 9
"""The rows that follow the six derivatives by the pose. The last starts another six."""
GREY, GREY_X, GREY_Y, NEAR, NEAR_X, NEAR_Y, IS_SMOOTH, U, V = range(9)
"""The channels of a field, and then a point's x/z and y/z."""
CHANNELS = 8

_FAST: dict[str, Any] = {"cache": True, "fastmath": True, "error_model": "numpy"}
_IMAGE, FIELD = f4[:, ::1], f4[:, :, ::1]


@njit(_IMAGE(_IMAGE), **_FAST)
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


@njit(FIELD(_IMAGE, _IMAGE), **_FAST)
def field_of(image: Array, inverse: Array) -> Array:
    """A pixel is smooth if it and its neighbours have depth, and lie on one surface."""
    height, width = image.shape
    field = np.zeros((height, width, CHANNELS), np.float32)
    bend, half = f4(SAME_SURFACE * max(1.0, 40 / width)), f4(0.5)
    for y in range(1, height - 1):
        up = image[y - 1]
        grey = image[y]
        down = image[y + 1]
        out = field[y].reshape(-1)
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


@njit(_IMAGE(FIELD, f8[::1], i8), **_FAST)
def select(field: Array, lens: Array, cell: int) -> Array:
    """A row for each cell that has depth: the pixel whose brightness is steepest."""
    height, width, _ = field.shape
    points = np.empty(((height // cell + 1) * (width // cell + 1), V + 1), np.float32)
    count = 0
    for top in range(1, height - cell, cell):
        for left in range(1, width - cell, cell):
            best = f4(-1)
            best_x = 0
            best_y = 0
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


@njit(cache=True, fastmath=True, inline="always")
def _put(
    rows: Array, first: int, at: int, x: float, y: float, z: float, u: float, v: float, near: float
) -> None:
    """A residual's derivatives by the pose, from those by the point (u, v, 1) / near."""
    rows[first, at], rows[first + 1, at], rows[first + 2, at] = -x * near, -y * near, -z * near
    rows[first + 3, at] = y - z * v
    rows[first + 4, at] = z * u - x
    rows[first + 5, at] = x * v - y * u


@njit(**_FAST)
def _linearise(
    points: Array, field: Array, lens: Array, pose: Pose, exposure: Array, rows: Array, noise: bool
) -> tuple[int, int]:
    """Fill the `rows` of both kinds, and return how many of each there are."""
    height, width, _ = field.shape
    fx, fy, cx, cy = f4(lens[0]), f4(lens[1]), f4(lens[2]), f4(lens[3])
    (r00, r10, r20, px), (r01, r11, r21, py), (r02, r12, r22, pz), _ = pose.astype(np.float32)
    tx, ty = -(r00 * px + r01 * py + r02 * pz), -(r10 * px + r11 * py + r12 * pz)
    tz = -(r20 * px + r21 * py + r22 * pz)
    gain, offset, half, one = f4(exposure[0]), f4(exposure[1]), f4(0.5), f4(1)
    bright = rows[_BRIGHTNESS]
    shape = rows[_SHAPE]
    brights = 0
    shapes = 0
    flat = field.reshape(-1)
    seen = np.empty(CHANNELS, np.float32)
    right = np.uint64(CHANNELS)
    for index in range(len(points)):
        u0, v0, near0 = points[index, U], points[index, V], points[index, NEAR]
        scale = one / max(r20 * u0 + r21 * v0 + r22 + tz * near0, f4(1e-3))
        u = (r00 * u0 + r01 * v0 + r02 + tx * near0) * scale
        v = (r10 * u0 + r11 * v0 + r12 + ty * near0) * scale
        x = fx * u + cx
        y = fy * v + cy
        near = near0 * scale
        if not (1 <= x < width - 2 and 1 <= y < height - 2 and scale < 3):
            continue
        left = np.uint32(min(max(int(x), 0), width - 2))
        top = np.uint32(min(max(int(y), 0), height - 2))
        across, down = x - f4(left), y - f4(top)
        upper = right * (np.uint64(top) * np.uint64(width) + left)
        lower = upper + right * np.uint64(width)
        for channel in range(CHANNELS):
            i, j = upper + np.uint64(channel), lower + np.uint64(channel)
            a = flat[i] + across * (flat[i + right] - flat[i])
            seen[channel] = a + down * (flat[j] + across * (flat[j + right] - flat[j]) - a)

        if seen[IS_SMOOTH] > f4(0.999):
            if points[index, IS_SMOOTH]:
                # Each frame's tangent plane m, with m . point = 1, in the later frame's axes.
                mx, my = fx * seen[NEAR_X], fy * seen[NEAR_Y]
                mz = seen[NEAR] - mx * u - my * v
                ox, oy = fx * points[index, NEAR_X], fy * points[index, NEAR_Y]
                oz = near0 - ox * u0 - oy * v0
                nx, ny = r00 * ox + r01 * oy + r02 * oz, r10 * ox + r11 * oy + r12 * oz
                nz = r20 * ox + r21 * oy + r22 * oz
                slant = f4(_SLANT**2) * (mx * mx + my * my) / (seen[NEAR] * seen[NEAR])
                w = half / np.sqrt(one + slant)
                _put(shape, 0, shapes, w * (mx + nx), w * (my + ny), w * (mz + nz), u, v, near)
                if noise:
                    dx, dy, dz = w * (mx - nx), w * (my - ny), w * (mz - nz)
                    _put(shape, _NOISE, shapes, dx, dy, dz, u, v, near)
                shape[_RESIDUAL, shapes] = (w + w) * (seen[NEAR] - near)
                shapes += 1
            if seen[NEAR] > f4(1.2) * near:  # It is hidden.
                continue
        gx, gy, grey = points[index, GREY_X], points[index, GREY_Y], points[index, GREY]
        if gx * gx + gy * gy > f4(_MIN_SLOPE**2):
            ox, oy = gain * (r00 * gx + r01 * gy), gain * (r10 * gx + r11 * gy)
            sx, sy = half * (seen[GREY_X] + ox), half * (seen[GREY_Y] + oy)
            w = one / np.sqrt(one + f4(_SLOPE_PX**2) * (sx * sx + sy * sy))
            gx, gy = w * fx * sx, w * fy * sy
            _put(bright, 0, brights, gx, gy, -gx * u - gy * v, u, v, near)
            if noise:
                gx, gy = w * fx * (sx - ox), w * fy * (sy - oy)
                _put(bright, _NOISE, brights, gx, gy, -gx * u - gy * v, u, v, near)
            bright[_GAIN, brights], bright[_OFFSET, brights] = -w * grey, -w
            bright[_RESIDUAL, brights] = w * (seen[GREY] - gain * grey - offset)
            brights += 1
    return brights, shapes


@njit(**_FAST)
def _weigh(residuals: Array, least: float, share: float, weights: Array) -> float:
    """Fill in the weights of Student's t, times `share`. Returns its scale."""
    total = f4(0)
    for index in range(len(residuals)):
        total += abs(residuals[index])
    variance = np.float32(max(float(total) / len(residuals), least) ** 2)
    for _ in range(4):
        total = f4(0)
        for index in range(len(residuals)):
            square = residuals[index] * residuals[index]
            total += square / (f4(_FREEDOM) * variance + square)
        variance = np.float32(
            max(float(total * variance) * (_FREEDOM + 1) / len(residuals), least**2)
        )
    top = f4(share * (_FREEDOM + 1))
    for index in range(len(residuals)):
        weights[index] = top / (f4(_FREEDOM) * variance + residuals[index] * residuals[index])
    return float(np.sqrt(variance))


@njit(**_FAST)
def _accumulate(rows: Array, weights: Array, factor: float, system: Array) -> None:
    """Add the weighted products of each two rows."""
    for i in range(len(rows)):
        for j in range(i + 1):
            a = rows[i]
            b = rows[j]
            total = f4(0)
            for index in range(len(weights)):
                total += weights[index] * a[index] * b[index]
            system[i, j] += factor * total
            system[j, i] = system[i, j]


@njit(**_FAST)
def _eliminate(system: Array, pivot: int) -> None:
    """One step of Gauss-Jordan elimination."""
    for row in range(len(system)):
        if row != pivot:
            factor = system[row, pivot] / system[pivot, pivot]
            for column in range(len(system)):
                system[row, column] -= factor * system[pivot, column]


@njit(**_FAST)
def _correlation(rows: Array, count: int, gain: float) -> float:
    """Between the brightnesses of both frames, which have no mean."""
    old_square = new_square = product = 1e-6
    for index in range(count):
        old = -gain * rows[_GAIN, index]
        new = old + rows[_RESIDUAL, index]
        old_square, new_square = old_square + old * old, new_square + new * new
        product += old * new
    return float(np.sign(gain) * product / np.sqrt(old_square * new_square))


@njit((f4[:, ::1], FIELD, f8[::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[::1], f8, b1), **_FAST)
def solve(
    points: Array,
    field: Array,
    lens: Array,
    pose: Pose,
    exposure: Array,
    guess: Pose,
    damping: Array,
    settled_px: float,
    is_finest: bool,
) -> tuple[Array, int, float, float, float]:
    """Refine `pose`, and `exposure`, which is a gain and an offset, in place.

    At the finest level it returns the pose's information, the number of points that overlap, the
    scale of their residuals in inverse depth, the share of them that agree, and the correlation of
    the brightness, which is -2 if there is no texture.
    """
    rows = np.empty((2, _NOISE + 6, len(points)), np.float32)
    weights, scales = np.zeros((2, len(points)), np.float32), np.zeros(2)
    information = np.zeros((6, 6))
    step = np.zeros(_NOISE)
    counts = (0, 0)
    for _ in range(_ITERATIONS):
        counts = _linearise(points, field, lens, pose, exposure, rows, is_finest)
        system = np.zeros((_NOISE, _NOISE))
        for kind in range(2):
            count, own = counts[kind], weights[kind]
            if count < MIN_POINTS:
                own[:] = 0
                continue
            share = _WORTH / max(count, len(points) / 4, _WORTH)
            scales[kind] = _weigh(rows[kind, _RESIDUAL, :count], _MIN_SCALES[kind], share, own)
            _accumulate(rows[kind, : _GAIN if kind == _SHAPE else _NOISE], own[:count], 1.0, system)
        system[_GAIN, _GAIN] += _GAIN_INFORMATION
        system[_GAIN, _RESIDUAL] += _GAIN_INFORMATION * (exposure[0] - 1)
        system[_OFFSET, _OFFSET] += _OFFSET_INFORMATION
        _eliminate(system, _GAIN)
        _eliminate(system, _OFFSET)
        for i in range(6):
            for j in range(6):
                information[i, j] = system[i, j]
            system[i, i] += damping[i]
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            for axis in range(3):
                shift = pose[axis, i] * (pose[axis, 3] - guess[axis, 3])
                turn = (guess[axis, k] * pose[axis, j] - guess[axis, j] * pose[axis, k]) / 2
                system[i, _RESIDUAL] += damping[i] * shift
                system[3 + i, _RESIDUAL] += damping[3 + i] * turn
        for pivot in range(6):
            _eliminate(system, pivot)
        for i in range(_NOISE):
            step[i] = 0.0 if i == _RESIDUAL else -system[i, _RESIDUAL] / system[i, i]
        apply_step(pose, step)
        exposure[0], exposure[1] = exposure[0] + step[_GAIN], exposure[1] + step[_OFFSET]
        # The flow of a scene that is a metre away.
        flow = (
            (step[0] + step[4]) ** 2 + (step[1] - step[3]) ** 2 + (step[2] ** 2 + step[5] ** 2) / 4
        )
        if np.sqrt(flow) * lens[0] < settled_px:
            break
    agreeing, correlation = 0, -2.0
    if is_finest:
        for kind in range(2):
            _accumulate(
                rows[kind, _NOISE:], weights[kind, : counts[kind]], -_NOISE_MARGIN, information
            )
        for index in range(counts[_SHAPE]):
            agreeing += abs(rows[_SHAPE, _RESIDUAL, index]) < _SAME_INVERSE_DEPTH
        if counts[_BRIGHTNESS] >= MIN_POINTS:
            correlation = _correlation(rows[_BRIGHTNESS], counts[_BRIGHTNESS], exposure[0])
    share = agreeing / max(counts[_SHAPE], 1)
    return information, counts[_SHAPE], scales[_SHAPE], share, correlation
