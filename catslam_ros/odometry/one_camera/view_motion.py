"""What two views tell of a camera's motion: its rotation, and the direction in which it moved."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.runtime.kernels import njit

NOISE_PX = 0.8
"""Of a match along each axis: the errors of both images together."""
MAX_INDEPENDENT = 50
"""Lens and blur errors do not average out, so any number of matches counts as at most this many."""
MIN_MATCHES = 20
NEAR_WIDTHS = np.array([1.5, 1.0, 0.75, 0.75, 0.75])
FAR_WIDTHS = np.array([30.0, 30.0, 15.0, 8.0, 4.0, 2.0, 2.0, 1.0, 0.75, 0.75, 0.75])
"""Of the kernel in each iteration, in sigmas. A wider end would blend a person with the scene."""
MIN_SHARE, CLEAR_SHARE = 0.4, 0.7
"""Of the matches, those that must fit; and those after which no other motion is sought."""
NEARNESS_PER_M = 0.5
"""A typical inverse depth, which says how far a translation moves features along their lines."""
MOVING_SIGMAS = 200.0
"""If they move less, to refuse those that lie behind the camera would bias its turn."""
TURNING_RAD = 0.1
"""A smaller turn shows the focal length too faintly to search for it."""
GUESS_RAD = 0.2
"""The most by which the guess's rotation or direction is taken to be out."""
VAGUENESS = np.array([1.0, 1.0, 1.0, 1.0, 1.0, 0.3])
"""The sigmas that the result gives to what the views leave free."""

Vector: TypeAlias = tuple[float, float, float]


class ViewMotion(NamedTuple):
    """The second view from the first, in the first one's axes."""

    rotation: Array
    """A rotation vector."""
    across: Array
    """Two unit vectors, as rows, that are square to the direction of travel."""
    offsets: Array
    """What to add to the rotation (3) and the direction (2, along `across`) if the focal length is
    free too; and last, by what share that is too long."""
    covariance: Array
    """6x6, of the same."""


def measure(
    first: Array, second: Array, guess: Array, sway_rad: float, pixel_rad: float
) -> ViewMotion | None:
    """From each view's matched rays, with its optical axis as one more row.

    `guess` is a translation, whose direction is good to `sway_rad`, and a rotation vector. It holds
    the search near it, since two motions fit a flat wall, but is no part of the result. That is
    None if too few of the matches show one rigid scene.
    """
    count = len(first) - 1
    if count < MIN_MATCHES:
        return None
    sigma = NOISE_PX * pixel_rad
    travel_m = math.hypot(*guess[:3])
    # The depths are unknown, and what they have in common does not average out.
    along_sigma = math.hypot(sigma, math.sqrt(count) * NEARNESS_PER_M * travel_m)
    direction = guess[:3] / travel_m if travel_m > 1e-9 else np.eye(3)[0]
    axes = np.vstack([direction, np.linalg.svd(direction[None])[2][1:]])
    start = np.array([poses.from_motion(guess)[:3, :3], axes])
    zoom = VAGUENESS[5] if math.hypot(*guess[3:]) > TURNING_RAD else 1e-6
    steadying = np.array([GUESS_RAD] * 3 + [min(sway_rad, GUESS_RAD)] * 2 + [zoom]) ** -2
    found = _search(first, second, start, steadying, sigma, along_sigma, NEAR_WIDTHS)
    if found[0] < CLEAR_SHARE * count or sway_rad > GUESS_RAD / 2:
        rival = _search(first, second, start, steadying, sigma, along_sigma, FAR_WIDTHS)
        found = max(found, rival, key=lambda each: each[0])
    fitting, (rotation, axes), focal, sums = found
    if fitting < MIN_SHARE * max(count, 2 * MIN_MATCHES):
        return None
    covariance = np.linalg.inv(sums[:6, :6] + np.diag(VAGUENESS**-2))
    vector = poses.to_motion(poses.compose(rotation, 0))[3:]
    offsets = np.r_[np.zeros(5), focal] - covariance @ sums[:6, 6]
    return ViewMotion(vector, axes[1:], offsets, covariance)


@njit(inline="always")
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@njit(inline="always")
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit(inline="always")
def _mix(p: float, a: Vector, q: float, b: Vector) -> Vector:
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@njit(inline="always")
def _row(rows: Array, row: int) -> Vector:
    return rows[row, 0], rows[row, 1], rows[row, 2]


@njit(inline="always")
def _times(matrix: Array, a: Vector) -> Vector:
    return _dot(_row(matrix, 0), a), _dot(_row(matrix, 1), a), _dot(_row(matrix, 2), a)


@njit(inline="always")
def _turned(a: Vector, turn: Vector) -> Vector:
    """By Cayley's rotation, which agrees with the rotation vector's to second order."""
    swing = _cross(turn, a)
    return _mix(1.0, a, 1 / (1 + _dot(turn, turn) / 4), _mix(1.0, swing, 0.5, _cross(turn, swing)))


@njit(inline="always")
def _zoom(ray: Vector, axis: Vector) -> Vector:
    """How a ray moves away from the optical axis as the focal length is shortened by a share."""
    cosine = _dot(ray, axis)
    return _mix(cosine * cosine, ray, -cosine, axis)


@njit(
    "f8(f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8, f8, f8, f8[:, ::1])", cache=True, fastmath=True
)
def _normal_equations(
    first: Array, second: Array, motion: Array, sigma: float, along_sigma: float, width: float,
    sums: Array,
) -> float:  # fmt: skip
    """Sum the weighted outer products of each Jacobian and residual. Returns the total weight.

    A match has a residual across its epipolar plane (Sampson's), and one along it, which counts
    only if the camera stood still, or if the feature would lie behind it.
    """
    rotation = motion[0]
    axes = motion[1]
    travel = _row(axes, 0)
    second_axis = _times(rotation, _row(second, -1))
    rows = np.zeros((2, 7))
    total = 0.0
    for match in range(len(first) - 1):
        a = _row(first, match)
        b = _times(rotation, _row(second, match))
        ta, tb = _dot(travel, a), _dot(travel, b)
        size = np.sqrt(max(1 - (ta * ta + tb * tb) / 2, 1e-6))
        normal = _cross(travel, a)
        outward = _cross(normal, a)
        error, slide = _dot(normal, b) / size, _dot(outward, b) / size
        across_unit, along_unit = 1 / (size * sigma), 1 / (size * along_sigma)
        shrinking = error / (2 * size)
        by_turn = _cross(b, _mix(1.0, normal, shrinking * tb, travel))
        by_travel = _mix(1.0, _cross(a, b), shrinking, _mix(ta, a, tb, b))
        slide_by_turn = _cross(b, outward)
        for i in range(3):
            rows[0, i] = by_turn[i] * across_unit
            rows[1, i] = slide_by_turn[i] * along_unit
        for i in range(2):
            rows[0, 3 + i] = _dot(_row(axes, 1 + i), by_travel) * across_unit
        # Zooming out would shrink the noise too, so it is applied to rays that have none.
        exact = _mix(1.0, b, -error * size / max(1 - ta * ta, 1e-6), normal)
        zoom = _zoom(a, _row(first, -1))
        by_zoom = _dot(normal, _zoom(exact, second_axis)) + _dot(_cross(travel, zoom), exact)
        rows[0, 5] = by_zoom * across_unit
        rows[1, 5] = (_dot(outward, _zoom(a, second_axis)) - _dot(outward, zoom)) * along_unit
        rows[0, 6] = error / sigma
        rows[1, 6] = slide / along_sigma
        squared = rows[0, 6] ** 2 + rows[1, 6] ** 2
        if along_sigma > MOVING_SIGMAS * sigma:
            squared += (min(slide, 0.0) / sigma) ** 2
        weight = 1 / (1 + squared / (2 * width * width)) ** 2
        total += weight
        for i in range(7):
            for j in range(7):
                sums[i, j] += weight * (rows[0, i] * rows[0, j] + rows[1, i] * rows[1, j])
    return total


@njit("f8[:, ::1](f8[:, ::1], f8)", cache=True, fastmath=True)
def _zoomed(rays: Array, share: float) -> Array:
    """The rays of a pinhole camera whose focal length was too long by this share."""
    zoomed = np.empty_like(rays)
    axis = _row(rays, -1)
    for row in range(len(rays)):
        ray = _mix(1 + share, _row(rays, row), -share * _dot(_row(rays, row), axis), axis)
        scale = 1 / np.sqrt(_dot(ray, ray))
        for i in range(3):
            zoomed[row, i] = scale * ray[i]
    return zoomed


@njit("(f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[::1], f8, f8, f8[::1])", cache=True)
def _search(
    first: Array, second: Array, start: Array, steadying: Array, sigma: float, along_sigma: float,
    widths: Array,
) -> tuple[float, Array, float, Array]:  # fmt: skip
    """Gauss-Newton steps under Geman and McClure's kernel. Returns how many matches fit, the
    motion, the focal length's error, and the normal equations there.

    A motion is a rotation matrix, and the direction of travel with the two axes across it.
    """
    motion = start.copy()
    moved = np.zeros(6)
    sums = np.zeros((7, 7))
    fitting = 0.0
    for number, width in enumerate(widths):
        sums[:] = 0.0
        ours, theirs = _zoomed(first, moved[5]), _zoomed(second, moved[5])
        fitting = _normal_equations(ours, theirs, motion, sigma, along_sigma, width, sums)
        sums /= 1 + len(first) / MAX_INDEPENDENT
        if number == len(widths) - 1:
            break
        # Gaussian elimination, since Numba's LAPACK is slow to compile.
        rows = np.empty((6, 7))
        for i in range(6):
            for j in range(6):
                rows[i, j] = sums[i, j] + (i == j) * steadying[i]
            rows[i, 6] = -sums[i, 6] - steadying[i] * moved[i]
        for i in range(6):
            for other in range(6):
                share = (other != i) * rows[other, i] / rows[i, i]
                for j in range(7):
                    rows[other, j] -= share * rows[i, j]
        step = np.empty(6)
        for i in range(6):
            step[i] = rows[i, 6] / rows[i, i]
            moved[i] += step[i]
        axes = motion[1]
        swing = _cross(_row(axes, 0), _mix(step[3], _row(axes, 1), step[4], _row(axes, 2)))
        for i in range(3):
            column = _turned(_row(motion[0].T, i), (step[0], step[1], step[2]))
            axis = _turned(_row(axes, i), swing)
            for j in range(3):
                motion[0, j, i] = column[j]
                axes[i, j] = axis[j]
    return fitting, motion, moved[5], sums
