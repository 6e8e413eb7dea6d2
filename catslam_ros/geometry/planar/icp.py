"""Point-to-line ICP between oriented points, whose information shows what it did not measure."""

import math
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.planar.se2 import Pose2
from catslam_ros.runtime.kernels import njit

CELL_M = 0.35
"""Points are paired within this distance."""
MIN_COSINE = 0.7
"""Of the angle between paired normals. It also keeps the two faces of a thin wall apart."""
WIDEST_M, NARROWEST_M, SHRINK = 0.25, 0.08, 0.6
"""The scale of the Geman-McClure kernel, from the first step to the last."""
POINT_SIGMA_M = 0.05
"""Wider than a laser's noise, since the errors of neighbouring points are correlated."""
SIGHTINGS = 4
"""The column of a map that counts the scans in which a point was seen."""
UNCONFIRMED_WEIGHT = 0.1
"""Of a point that was seen only once. It may be of a person, whom ICP would follow."""
MAX_STEPS = 25
SETTLED_M = 0.001
WEAK_POINTS = 0.4, 1.2
"""A motion is not measured if fewer points than the first resist it, and fully from the second."""


class Fit(NamedTuple):
    """Where a scan fits a map."""

    pose: Pose2
    skew_rad: float
    """The further turn from the sweep's start to its end."""
    inliers: int
    support: float
    """The sum of the points' weights."""
    constraint: float
    """How many points' worth resist the weakest motion. It is next to 0 in a bare corridor."""
    information: Array
    """3x3, in the scan's frame, from the points alone."""

    @property
    def is_degenerate(self) -> bool:
        return self.constraint < WEAK_POINTS[1]


@njit("(f8[:, ::1],)", cache=True)
def _index(points: Array) -> tuple[Array, Array, tuple[float, float, int]]:
    """Sort points by cell. Three cells of a row are then one run."""
    low_x, low_y = points[:, 0].min() - 2 * CELL_M, points[:, 1].min() - 2 * CELL_M
    width = int((points[:, 0].max() - low_x) / CELL_M) + 3
    height = int((points[:, 1].max() - low_y) / CELL_M) + 3
    starts = np.zeros(width * height + 1, np.int32)
    cells = np.empty(len(points), np.int64)
    for row in range(len(points)):
        column = int((points[row, 0] - low_x) / CELL_M)
        cells[row] = int((points[row, 1] - low_y) / CELL_M) * width + column
        starts[cells[row]] += 1
    total = 0
    for cell in range(len(starts)):
        total += starts[cell]
        starts[cell] = total
    ordered = np.empty_like(points)
    for row in range(len(points)):
        starts[cells[row]] -= 1
        for axis in range(points.shape[1]):
            ordered[starts[cells[row]], axis] = points[row, axis]
    return ordered, starts, (low_x, low_y, width)


@njit(inline="always")
def nearest(
    fixed: Array, starts: Array, layout: tuple[float, float, int],
    x: float, y: float, normal_x: float, normal_y: float, within_m: float,
) -> int:  # fmt: skip
    """The row of the nearest point that faces the same way, or -1."""
    low_x, low_y, width = layout
    column, line = int((x - low_x) * (1 / CELL_M)), int((y - low_y) * (1 / CELL_M))
    if not (0 < column < width - 1 and line > 0 and (line + 2) * width < len(starts)):
        return -1
    best = -1
    least = within_m**2
    for cell in range((line - 1) * width + column, (line + 2) * width, width):
        for signed in range(starts[cell - 1], starts[cell + 2]):
            other = np.uint64(signed)  # It cannot wrap around, which saves a test at each use.
            square = (fixed[other, 0] - x) ** 2 + (fixed[other, 1] - y) ** 2
            cosine = fixed[other, 2] * normal_x + fixed[other, 3] * normal_y
            square = square if cosine > MIN_COSINE else least
            best = signed if square < least else best
            least = min(least, square)
    return best


@njit("f8[::1](f8[:, ::1], f8[::1])", cache=True)
def _solve(matrix: Array, vector: Array) -> Array:
    """In place, from the upper triangle. At this size a call to LAPACK costs more."""
    size = len(vector)
    for pivot in range(size):
        for row in range(pivot + 1, size):
            factor = matrix[pivot, row] / matrix[pivot, pivot]
            for column in range(row, size):
                matrix[row, column] -= factor * matrix[pivot, column]
            vector[row] -= factor * vector[pivot]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            vector[row] -= matrix[row, column] * vector[column]
        vector[row] /= matrix[row, row]
    return vector


@njit(
    "(f8[:, ::1], i4[::1], Tuple((f8, f8, i8)), f8[:, ::1], UniTuple(f8, 3), UniTuple(f8, 3))",
    cache=True,
    fastmath=True,
)
def _align(
    fixed: Array, starts: Array, layout: tuple[float, float, int],
    points: Array, guess: Pose2, sigmas: tuple[float, float, float],
) -> tuple[Pose2, float, int, float, float, Array]:  # fmt: skip
    state = np.array([guess[0], guess[1], guess[2], 0.0])
    start = state.copy()
    prior = (POINT_SIGMA_M / np.array([sigmas[0], sigmas[0], sigmas[1], sigmas[2]])) ** 2
    hessian, gradient, product = np.empty((4, 4)), np.empty(4), np.empty((3, 3))
    partners = np.empty(len(points), np.int64)
    scale = WIDEST_M
    stride = np.inf
    inliers = 0
    support = spread = 0.0
    cos = sin = radius = 1.0
    for _ in range(MAX_STEPS):
        hessian.fill(0.0)
        product.fill(0.0)
        for axis in range(4):
            hessian[axis, axis] = prior[axis]
            gradient[axis] = prior[axis] * (start[axis] - state[axis])
        inliers = 0
        support = spread = 0.0
        cos, sin = math.cos(state[2]), math.sin(state[2])
        pairs_anew = stride > 10 * SETTLED_M
        for row in range(len(points)):
            phase = points[row, 4]
            bend = state[3] * phase
            cos_then = (1 - bend**2 / 2) * cos - bend * sin
            sin_then = (1 - bend**2 / 2) * sin + bend * cos
            arm_x = cos_then * points[row, 0] - sin_then * points[row, 1]
            arm_y = sin_then * points[row, 0] + cos_then * points[row, 1]
            own_x = cos_then * points[row, 2] - sin_then * points[row, 3]
            own_y = sin_then * points[row, 2] + cos_then * points[row, 3]
            x, y = state[0] + arm_x, state[1] + arm_y
            if pairs_anew:
                partners[row] = nearest(fixed, starts, layout, x, y, own_x, own_y, CELL_M)
            other = partners[row]
            if other < 0:
                continue
            normal_x, normal_y = fixed[other, 2], fixed[other, 3]
            error = normal_x * (x - fixed[other, 0]) + normal_y * (y - fixed[other, 1])
            weight = (scale**2 / (scale**2 + error**2)) ** 2
            weight *= 1.0 if fixed[other, SIGHTINGS] > 1 else UNCONFIRMED_WEIGHT
            support += weight
            lever = arm_x * normal_y - arm_y * normal_x
            slopes = normal_x, normal_y, lever, lever * phase
            own = own_x, own_y, arm_x * own_y - arm_y * own_x
            for i in range(4):
                gradient[i] -= weight * slopes[i] * error
                for j in range(i, 4):
                    hessian[i, j] += weight * slopes[i] * slopes[j]
            # Noise in the normals would seem to constrain even a flat wall. It is independent
            # between the two sides, so it cancels in the product of their Jacobians.
            for i in range(3):
                for j in range(3):
                    product[i, j] += weight * slopes[i] * own[j]
            inliers += abs(error) < NARROWEST_M
            spread += (arm_x**2 + arm_y**2) * (abs(error) < NARROWEST_M)
        step = _solve(hessian, gradient)
        state += step
        radius = math.sqrt((spread + 1) / (inliers + 1))
        stride = abs(step[0]) + abs(step[1]) + radius * abs(step[2] + step[3] / 2)
        if scale == NARROWEST_M and stride < SETTLED_M:
            break
        scale = max(scale * SHRINK, NARROWEST_M) if stride > 10 * SETTLED_M else NARROWEST_M

    # Along a motion that too few points resist, the guess stands. Turns are scaled to metres.
    units = np.array([1.0, 1.0, radius])
    strengths, axes = np.linalg.eigh((product + product.T) / 2 / np.outer(units, units))
    change = (state[:3] - start[:3]) * units
    information = np.zeros((3, 3))
    for axis in range(3):
        x, y, turn = axes[:, axis]
        trust = (strengths[axis] - WEAK_POINTS[0]) / (WEAK_POINTS[1] - WEAK_POINTS[0])
        trust = min(max(trust, 0.0), 1.0)
        unseen = (1 - trust) * (x * change[0] + y * change[1] + turn * change[2])
        own = cos * x + sin * y, cos * y - sin * x, turn * radius
        for i in range(3):
            state[i] -= unseen * axes[i, axis] / units[i]
            for j in range(3):
                information[i, j] += trust * strengths[axis] / POINT_SIGMA_M**2 * own[i] * own[j]
    return (state[0], state[1], state[2]), state[3], inliers, support, strengths[0], information


class PointMap:
    """Oriented points with an index, against which scans are aligned. See `merging`."""

    def __init__(self, points: Array) -> None:
        self.index = _index(points)
        self.points: Array = self.index[0]

    def align(
        self,
        points: Array,
        guess: Pose2,
        sigma_m: float = 1.0,
        sigma_rad: float = 1.0,
        skew_sigma_rad: float = 1e-6,
    ) -> Fit:
        """The fit nearest to a guess. The sigmas are those of the guess, and of its zero skew."""
        return Fit(*_align(*self.index, points, guess, (sigma_m, sigma_rad, skew_sigma_rad)))
