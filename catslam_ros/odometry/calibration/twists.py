"""The twist that carries one pose to another."""

import math

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit


@njit(inline="always")
def _cross(a: tuple[float, ...], b: tuple[float, ...]) -> tuple[float, float, float]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@njit("(f8[:, ::1], f8[:, ::1])", cache=True)
def twists_between(starts: Array, ends: Array) -> Array:
    """For rows of x, y, z and a quaternion. The velocity is right to second order in the turn."""
    twists = np.empty((len(starts), 6))
    for row in range(len(starts)):
        a, b = starts[row], ends[row]
        norm = math.sqrt(a[3] ** 2 + a[4] ** 2 + a[5] ** 2 + a[6] ** 2)
        back = -a[3] / norm, -a[4] / norm, -a[5] / norm
        real = a[6] / norm
        across = _cross(back, (b[3], b[4], b[5]))
        x = real * b[3] + b[6] * back[0] + across[0]
        y = real * b[4] + b[6] * back[1] + across[1]
        z = real * b[5] + b[6] * back[2] + across[2]
        w = real * b[6] - back[0] * b[3] - back[1] * b[4] - back[2] * b[5]
        sine = math.sqrt(x * x + y * y + z * z)
        scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w) if sine else 0.0
        turn = scale * x, scale * y, scale * z
        gap = b[0] - a[0], b[1] - a[1], b[2] - a[2]
        once = _cross(back, gap)
        twice = _cross(back, once)
        shift = (
            gap[0] + 2 * (real * once[0] + twice[0]),
            gap[1] + 2 * (real * once[1] + twice[1]),
            gap[2] + 2 * (real * once[2] + twice[2]),
        )
        swung = _cross(turn, shift)
        curved = _cross(turn, swung)
        for axis in range(3):
            twists[row, axis] = shift[axis] - swung[axis] / 2 + curved[axis] / 12
            twists[row, 3 + axis] = turn[axis]
    return twists
