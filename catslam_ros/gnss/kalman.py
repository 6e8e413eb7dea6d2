"""The Kalman filter and smoother of a path on the level, from odometry and fixes.

A fix is the antenna's position, plus white noise, plus a bias that wanders (Gauss-Markov), plus an
offset that is constant from one jump to the next. The odometry has a scale, and veers.
"""

import math
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

# The state. Position, bias and offset have east and north. YAW turns the odometry's axes into
# those, and changes by VEER a metre, RATE a second, and TURN_SCALE a radian.
POSITION, YAW, SCALE, VEER, RATE, TURN_SCALE, BIAS, OFFSET, STATES = 0, 2, 3, 4, 5, 6, 7, 9, 11
# A keyframe's row. STEP and LEVER are in the odometry's axes, and FIX is NaN if there is none.
# GAIN multiplies the fix's noise, and STRAY_M2 adds to it. OUTAGE is 1 after a time with no fix.
STEP, LEVER, FIX, TRAVEL, TIME, TURN, SHIFT_M2, TURN_RAD2, GAIN, OUTAGE, STRAY_M2, COLUMNS = (
    0, 2, 4, 6, 7, 8, 9, 10, 11, 12, 13, 14,
)  # fmt: skip

GATE = 20.0
"""Of a fix's squared Mahalanobis distance from its prediction. Beyond it, the fixes have jumped."""
JUMP_M = 30.0
JUMP_NATS = 4.0
SLIP_M = 0.5
"""So much of a jump may be the odometry's."""
SCALE_WALK = 2e-4
"""After a metre, as the slope and the ground change."""


class Noise(NamedTuple):
    """What is learnt of the receiver and the odometry."""

    white_m: float
    bias_m: float
    correlation_s: float
    """How long the bias lasts."""
    along: float
    across: float
    turn: float
    """The odometry's noise in position and in heading, as multiples of what it states."""


@njit(cache=True)
def _add(mean: Array, covariance: Array, to: int, source: int, factor: float) -> None:
    """state[to] += factor * state[source]"""
    mean[to] += factor * mean[source]
    for i in range(STATES):
        covariance[to, i] += factor * covariance[source, i]
    for i in range(STATES):
        covariance[i, to] += factor * covariance[i, source]


@njit(cache=True)
def _multiply(mean: Array, covariance: Array, first: int, factor: float) -> None:
    """Both axes of the bias or of the offset."""
    for at in range(first, first + 2):
        mean[at] *= factor
        for i in range(STATES):
            covariance[at, i] *= factor
            covariance[i, at] *= factor


@njit(cache=True)
def _quadratic(matrix: Array, vector: Array, product: Array) -> float:
    """vector' matrix vector. `product` gets matrix vector."""
    total = 0.0
    for i in range(STATES):
        product[i] = 0.0
        for j in range(STATES):
            product[i] += matrix[i, j] * vector[j]
        total += vector[i] * product[i]
    return total


@njit(cache=True)
def _turned(row: Array, first: int, yaw: float) -> tuple[float, float]:
    cos, sin = math.cos(yaw), math.sin(yaw)
    return cos * row[first] - sin * row[first + 1], sin * row[first] + cos * row[first + 1]


@njit(cache=True)
def _predict(mean: Array, covariance: Array, row: Array, yaw: float, noise: Array) -> None:
    least = row[OUTAGE]  # What was learnt between fixes may not hold for so long.
    turn = max(noise[5], least)
    across_m2 = max(noise[4], least) ** 2 * row[SHIFT_M2]
    along_m2 = max(noise[3], least) ** 2 * row[SHIFT_M2]
    _add(mean, covariance, YAW, VEER, row[TRAVEL])
    _add(mean, covariance, YAW, RATE, row[TIME])
    _add(mean, covariance, YAW, TURN_SCALE, row[TURN])
    covariance[YAW, YAW] += turn**2 * row[TURN_RAD2]
    covariance[SCALE, SCALE] += SCALE_WALK**2 * row[TRAVEL]
    east, north = _turned(row, STEP, yaw)
    decay = math.exp(-row[TIME] / noise[2])
    _multiply(mean, covariance, BIAS, decay)
    for axis in range(2):
        along, across = (north, east) if axis else (east, -north)
        _add(mean, covariance, axis, SCALE, along)
        _add(mean, covariance, axis, YAW, across)
        mean[axis] += along - across * yaw
        covariance[axis, axis] += across_m2
        covariance[BIAS + axis, BIAS + axis] += noise[1] ** 2 * (1 - decay**2)
    if row[TRAVEL]:
        more = (along_m2 - across_m2) / row[TRAVEL] ** 2
        covariance[0, 0] += more * east * east
        covariance[1, 1] += more * north * north
        covariance[0, 1] += more * east * north
        covariance[1, 0] += more * east * north


@njit(cache=True)
def _innovation(
    mean: Array, covariance: Array, row: Array, yaw: float, axis: int, cross: Array
) -> float:
    """Of one axis of the fix. `cross` gets the covariance of the state with its prediction."""
    east, north = _turned(row, LEVER, yaw)
    along, across = (north, east) if axis else (east, -north)
    for i in range(STATES):
        errors = row[GAIN] * covariance[i, BIAS + axis] + covariance[i, OFFSET + axis]
        cross[i] = covariance[i, axis] + across * covariance[i, YAW] + errors
    return float(row[FIX + axis] - along + across * yaw - _observe(mean, row, yaw, axis))


@njit(cache=True)
def _observe(state: Array, row: Array, yaw: float, axis: int) -> float:
    """The part of a predicted fix that is linear in the state."""
    east, north = _turned(row, LEVER, yaw)
    errors = row[GAIN] * state[BIAS + axis] + state[OFFSET + axis]
    return float(state[axis] + (east if axis else -north) * state[YAW] + errors)


@njit("(f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], b1)", cache=True)
def forward(
    rows: Array,
    yaws: Array,
    noise: Array,
    start: Array,
    start_covariance: Array,
    jumps: Array,
    finds_jumps: bool,
) -> tuple[float, Array, Array, Array]:
    """Filter the rows, linearised at `yaws`. `noise` holds a `Noise`.

    `jumps` has, for each row, the variance of a new offset or else zero, and that of a slip in
    heading. With `finds_jumps` it is filled in. Returns the cost of the fixes in nats, the means,
    the covariances, and each axis's gain, innovation and its variance.
    """
    count = len(rows)
    means = np.empty((count, STATES))
    covariances = np.empty((count, STATES, STATES))
    updates = np.zeros((count, 2, STATES + 2))
    mean = start.copy()
    covariance = start_covariance.copy()
    cross = np.empty(STATES)
    cost = 0.0
    in_a_row = 0
    since_m = 0.0
    for k in range(count):
        row = rows[k]
        yaw = yaws[k]
        _predict(mean, covariance, row, yaw, noise)
        since_m += row[TRAVEL]
        if not math.isnan(row[FIX]):
            white = (row[GAIN] * noise[0]) ** 2 + row[STRAY_M2]
            if finds_jumps:
                x = _innovation(mean, covariance, row, yaw, 0, cross)
                xx = _observe(cross, row, yaw, 0) + white
                xy = _observe(cross, row, yaw, 1)
                y = _innovation(mean, covariance, row, yaw, 1, cross)
                yy = _observe(cross, row, yaw, 1) + white
                has_jumped = yy * x * x - 2 * xy * x * y + xx * y * y > GATE * (xx * yy - xy * xy)
                size_m2 = x * x + y * y
                has_jumped &= 2 * size_m2 > GATE * (row[GAIN] * noise[1]) ** 2
                has_jumped |= row[OUTAGE] > 0  # Nothing vouches for the first fixes after it.
                in_a_row = in_a_row + 1 if has_jumped else 0
                jumps[k, 0] = max(JUMP_M**2, size_m2) if has_jumped else 0.0
                # After a slip in heading every fix seems to jump, by less than the robot has moved.
                has_slipped = in_a_row > 2 and size_m2 < since_m**2
                jumps[k, 1] = size_m2 / since_m**2 if has_slipped else 0.0
            since_m = 0.0
            if jumps[k, 0]:
                cost += JUMP_NATS
                _multiply(mean, covariance, OFFSET, 0.0)
                covariance[YAW, YAW] += jumps[k, 1]
                for axis in range(2):
                    covariance[OFFSET + axis, OFFSET + axis] = jumps[k, 0]
                    covariance[axis, axis] += SLIP_M**2
            for axis in range(2):
                error = _innovation(mean, covariance, row, yaw, axis, cross)
                variance = _observe(cross, row, yaw, axis) + white
                cost += (math.log(variance) + error**2 / variance) / 2
                for i in range(STATES):
                    gain = updates[k, axis, i] = cross[i] / variance
                    mean[i] += gain * error
                    for j in range(STATES):
                        covariance[i, j] -= cross[i] * cross[j] / variance
                updates[k, axis, STATES] = error
                updates[k, axis, STATES + 1] = variance
        for i in range(STATES):
            means[k, i] = mean[i]
            for j in range(i + 1):  # Rounding must not make it lopsided.
                covariances[k, i, j] = covariances[k, j, i] = covariance[j, i] = covariance[i, j]
    return cost, means, covariances, updates


@njit(
    "(f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1])",
    cache=True,
)
def backward(
    rows: Array,
    yaws: Array,
    noise: Array,
    jumps: Array,
    means: Array,
    covariances: Array,
    updates: Array,
) -> tuple[Array, Array]:
    """The smoothed means, and the variances of east, north and yaw.

    It is the Bryson-Frazier form, which inverts nothing, since an offset may have no variance.
    """
    smoothed = means.copy()
    variances = np.empty((len(rows), 3))
    pull = np.zeros(STATES)
    information = np.zeros((STATES, STATES))
    observed = np.zeros(STATES)
    product = np.empty(STATES)
    for k in range(len(rows) - 1, -1, -1):
        row = rows[k]
        covariance = covariances[k]
        for i in range(STATES):
            for j in range(STATES):
                smoothed[k, i] += covariance[i, j] * pull[j]
        for axis in range(3):
            explained = _quadratic(information, covariance[axis], product)
            variances[k, axis] = covariance[axis, axis] - explained
        if not math.isnan(row[FIX]):
            east, north = _turned(row, LEVER, yaws[k])
            for axis in (1, 0):
                gain = updates[k, axis]
                variance = gain[STATES + 1]
                observed[:] = 0.0
                observed[axis] = observed[OFFSET + axis] = 1.0
                observed[BIAS + axis] = row[GAIN]
                observed[YAW] = east if axis else -north
                weight = _quadratic(information, gain, product) + 1 / variance
                residual = gain[STATES] / variance
                for i in range(STATES):
                    residual -= gain[i] * pull[i]
                for i in range(STATES):
                    pull[i] += residual * observed[i]
                    for j in range(STATES):
                        mixed = observed[i] * product[j] + product[i] * observed[j]
                        information[i, j] += weight * observed[i] * observed[j] - mixed
            if jumps[k, 0]:
                _multiply(pull, information, OFFSET, 0.0)
        east, north = _turned(row, STEP, yaws[k])
        for axis in range(2):
            _add(pull, information, SCALE, axis, north if axis else east)
            _add(pull, information, YAW, axis, east if axis else -north)
        _multiply(pull, information, BIAS, math.exp(-row[TIME] / noise[2]))
        _add(pull, information, VEER, YAW, row[TRAVEL])
        _add(pull, information, RATE, YAW, row[TIME])
        _add(pull, information, TURN_SCALE, YAW, row[TURN])
    return smoothed, variances
