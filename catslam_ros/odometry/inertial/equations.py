"""The inertial filter's kernels, which change its state, rotation and covariance in place."""

import math

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.runtime.kernels import njit

STATES = 18
POSITION, TURN, VELOCITY, GRAVITY, GYRO_BIAS, ACCELEROMETER_BIAS = (
    slice(first, first + 3) for first in range(0, STATES, 3)
)
"""The turn is an error on the right of the rotation, and is always zero in the state itself."""
GRAVITY_M_S2 = 9.81
GYRO_WALK, ACCELEROMETER_WALK = 5e-5, 2e-3
"""Of the biases, in a second."""
_FILTER = "f8[::1], f8[:, ::1], f8[:, ::1]"


@njit("(f8[:],)", cache=True)
def _skew(v: Array) -> Array:
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])


@njit("(f8[:, :], i8, i8, f8[:, :])", cache=True)
def _put(matrix: Array, row: int, column: int, block: Array) -> None:
    """Numba takes seconds to compile each assignment to a slice, and no time for this."""
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            matrix[row + i, column + j] = block[i, j]


@njit("(f8[:, :], f8[:, :])", cache=True)
def _times(left: Array, right: Array) -> Array:
    """Most of a Jacobian is zero."""
    product = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            if left[i, k]:
                for j in range(right.shape[1]):
                    product[i, j] += left[i, k] * right[k, j]
    return product


@njit("(f8[:, :], f8[:])", cache=True)
def _applied(matrix: Array, vector: Array) -> Array:
    product = np.zeros(matrix.shape[0])
    for i in range(matrix.shape[0]):
        for k in range(matrix.shape[1]):
            product[i] += matrix[i, k] * vector[k]
    return product


@njit("(f8[:, :], f8[:, :])", cache=True)
def _carried(jacobian: Array, covariance: Array) -> Array:
    return _times(jacobian, _times(jacobian, covariance).T)


@njit(f"({_FILTER}, f8, f8[:, ::1], f8[::1], f8[::1], f8[:, ::1])", cache=True)
def propagate(
    state: Array,
    rotation: Array,
    covariance: Array,
    period_s: float,
    turn: Array,
    shift: Array,
    push: Array,
    noise: Array,
) -> None:
    """Take a preintegrated turn, shift and change of velocity, with their `noise` in that order."""
    jacobian = np.eye(STATES)
    by_push = _times(rotation, _skew(push))
    _put(jacobian, 0, 3, _times(rotation, _skew(shift)) * -1.0)
    _put(jacobian, 0, 12, by_push * (period_s**2 / 6))
    _put(jacobian, 0, 15, rotation * (-(period_s**2) / 2))
    _put(jacobian, 3, 3, turn.T)
    _put(jacobian, 6, 3, by_push * -1.0)
    _put(jacobian, 6, 12, by_push * (period_s / 2))
    _put(jacobian, 6, 15, rotation * -period_s)
    inputs = np.zeros((STATES, 9))
    _put(inputs, 0, 3, rotation)
    _put(inputs, 6, 6, rotation)
    shift = _applied(rotation, shift)
    push = _applied(rotation, push)
    for i in range(3):
        jacobian[i, 6 + i] = jacobian[6 + i, 9 + i] = period_s
        jacobian[i, 9 + i] = period_s**2 / 2
        jacobian[3 + i, 12 + i] = -period_s
        inputs[3 + i, i] = 1.0
        state[i] += period_s * (state[6 + i] + period_s * state[9 + i] / 2) + shift[i]
        state[6 + i] += period_s * state[9 + i] + push[i]
    _put(rotation, 0, 0, _times(rotation, turn))
    _put(covariance, 0, 0, _carried(jacobian, covariance) + _carried(inputs, noise))
    for i in range(3):
        covariance[12 + i, 12 + i] += GYRO_WALK**2 * period_s
        covariance[15 + i, 15 + i] += ACCELEROMETER_WALK**2 * period_s


@njit("(f8[::1], f8[:, ::1], f8[::1])", cache=True)
def _of_base(state: Array, rotation: Array, place: Array) -> tuple[Pose, Array]:
    """The base's step, and its Jacobian."""
    pose = np.eye(4)
    _put(pose, 0, 0, rotation)
    swung = _applied(rotation, place)
    jacobian = np.zeros((6, STATES))
    _put(jacobian, 0, 0, rotation.T)
    _put(jacobian, 0, 3, _skew(place))
    for i in range(3):
        pose[i, 3] = state[i] + place[i] - swung[i]
        jacobian[3 + i, 3 + i] = 1.0
    return pose, jacobian


@njit(f"({_FILTER}, f8[::1])", cache=True)
def step(state: Array, rotation: Array, covariance: Array, place: Array) -> tuple[Pose, Array]:
    pose, jacobian = _of_base(state, rotation, place)
    return pose, _carried(jacobian, covariance)


@njit(f"({_FILTER}, f8[:, :], f8[:, :], f8[::1], f8)", cache=True)
def correct(
    state: Array,
    rotation: Array,
    covariance: Array,
    measured: Pose,
    noise: Array,
    place: Array,
    gate: float,
) -> float:
    """Returns the squared Mahalanobis distance, and changes nothing if that is over the `gate`."""
    pose, jacobian = _of_base(state, rotation, place)
    gap = _times(rotation.T, measured[:3, :3])
    if gap[0, 0] + gap[1, 1] + gap[2, 2] < 1:  # Beyond a right angle, the sine falls again.
        return math.inf
    error = np.zeros(6)
    for i in range(3):
        error[3 + i] = (gap[(i + 2) % 3, (i + 1) % 3] - gap[(i + 1) % 3, (i + 2) % 3]) / 2
        for k in range(3):
            error[i] += rotation[k, i] * (measured[k, 3] - pose[k, 3])
    seen = _times(jacobian, covariance)
    weight = np.linalg.inv(_times(jacobian, seen.T) + noise)
    distance = float((error * _applied(weight, error)).sum())
    if not distance <= gate:
        return distance
    gain = _times(seen.T, weight)
    change = _applied(gain, error)
    # Joseph's form stays positive, although the first step shrinks a variance a billion times.
    kept = np.eye(STATES) - _times(gain, jacobian)
    _put(covariance, 0, 0, _carried(kept, covariance) + _carried(gain, noise))
    turning = _skew(change[3:6])
    _put(rotation, 0, 0, _times(rotation, np.eye(3) + turning + _times(turning, turning) * 0.5))
    for i in range(STATES):
        state[i] += 0.0 if 3 <= i < 6 else change[i]
    return distance


@njit(f"({_FILTER})", cache=True)
def anchor(state: Array, rotation: Array, covariance: Array) -> None:
    """Move to the present axes, and restore gravity's size."""
    velocity = _applied(rotation.T, state[6:9])
    gravity = _applied(rotation.T, state[9:12])
    gravity = gravity * (GRAVITY_M_S2 / math.sqrt((gravity * gravity).sum()))
    turning = _skew(gravity)
    across = _times(turning, turning) * -(GRAVITY_M_S2**-2)
    jacobian = np.zeros((STATES, STATES))
    _put(jacobian, 6, 3, _skew(velocity))
    _put(jacobian, 6, 6, rotation.T)
    _put(jacobian, 9, 3, turning)
    _put(jacobian, 9, 9, _times(across, rotation.T))
    _put(jacobian, 12, 12, np.eye(6))
    carried = _carried(jacobian, covariance)
    _put(covariance, 0, 0, (carried + carried.T) * 0.5)
    _put(rotation, 0, 0, np.eye(3))
    for i in range(3):
        state[i] = 0.0
        state[6 + i] = velocity[i]
        state[9 + i] = gravity[i]
