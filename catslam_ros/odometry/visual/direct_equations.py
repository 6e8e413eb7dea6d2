"""The Gauss-Newton steps of direct alignment, at one level of the pyramid.

There are two kinds of residual, brightness and inverse depth. Each is weighed by Student's t with
a scale that is estimated, so no sensor's noise is assumed. Derivatives are the mean of both frames'
(Benhimane and Malis 2004). Half their difference is noise, which would look like information, as
on a bare wall, and so is taken out.
"""

import numpy as np
from numba import b1, f4, f8

from catslam_ros.arrays import Array, Pose
from catslam_ros.odometry.visual.reprojection import apply_step
from catslam_ros.odometry.visual.surfaces import (
    CHANNELS,
    FIELD,
    GREY,
    GREY_X,
    GREY_Y,
    IS_SMOOTH,
    NEAR,
    NEAR_X,
    NEAR_Y,
    U,
    V,
)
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


@njit(cache=True, fastmath=True, inline="always")
def _put(
    rows: Array, first: int, at: int, x: float, y: float, z: float, u: float, v: float, near: float
) -> None:
    """A residual's derivatives by the pose, from those by the point (u, v, 1) / near."""
    rows[first, at], rows[first + 1, at], rows[first + 2, at] = -x * near, -y * near, -z * near
    rows[first + 3, at], rows[first + 4, at], rows[first + 5, at] = (
        y - z * v,
        z * u - x,
        x * v - y * u,
    )


@njit(cache=True, fastmath=True, error_model="numpy")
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
    bright, shape, brights, shapes = rows[_BRIGHTNESS], rows[_SHAPE], 0, 0
    flat, seen, right = field.reshape(-1), np.empty(CHANNELS, np.float32), np.uint64(CHANNELS)
    for index in range(len(points)):
        u0, v0, near0 = points[index, U], points[index, V], points[index, NEAR]
        scale = one / max(r20 * u0 + r21 * v0 + r22 + tz * near0, f4(1e-3))
        u = (r00 * u0 + r01 * v0 + r02 + tx * near0) * scale
        v = (r10 * u0 + r11 * v0 + r12 + ty * near0) * scale
        x, y, near = fx * u + cx, fy * v + cy, near0 * scale
        if not (1 <= x < width - 2 and 1 <= y < height - 2 and scale < 3):
            continue
        left, top = (
            np.uint32(min(max(int(x), 0), width - 2)),
            np.uint32(min(max(int(y), 0), height - 2)),
        )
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
                    _put(
                        shape,
                        _NOISE,
                        shapes,
                        w * (mx - nx),
                        w * (my - ny),
                        w * (mz - nz),
                        u,
                        v,
                        near,
                    )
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


@njit(cache=True, fastmath=True, error_model="numpy")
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


@njit(cache=True, fastmath=True, error_model="numpy")
def _accumulate(rows: Array, weights: Array, factor: float, system: Array) -> None:
    """Add the weighted products of each two rows."""
    for i in range(len(rows)):
        for j in range(i + 1):
            a, b, total = rows[i], rows[j], f4(0)
            for index in range(len(weights)):
                total += weights[index] * a[index] * b[index]
            system[i, j] += factor * total
            system[j, i] = system[i, j]


@njit(cache=True, fastmath=True, error_model="numpy")
def _eliminate(system: Array, pivot: int) -> None:
    """One step of Gauss-Jordan elimination."""
    for row in range(len(system)):
        if row != pivot:
            factor = system[row, pivot] / system[pivot, pivot]
            for column in range(len(system)):
                system[row, column] -= factor * system[pivot, column]


@njit(cache=True, fastmath=True, error_model="numpy")
def _correlation(rows: Array, count: int, gain: float) -> float:
    """Between the brightnesses of both frames, which have no mean."""
    old_square = new_square = product = 1e-6
    for index in range(count):
        old = -gain * rows[_GAIN, index]
        new = old + rows[_RESIDUAL, index]
        old_square, new_square = old_square + old * old, new_square + new * new
        product += old * new
    return float(np.sign(gain) * product / np.sqrt(old_square * new_square))


@njit(
    (f4[:, ::1], FIELD, f8[::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[::1], f8, b1),
    cache=True,
    fastmath=True,
    error_model="numpy",
)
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
    information, step, counts = np.zeros((6, 6)), np.zeros(_NOISE), (0, 0)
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
    return (
        information,
        counts[_SHAPE],
        scales[_SHAPE],
        agreeing / max(counts[_SHAPE], 1),
        correlation,
    )
