"""Point-to-plane ICP in six axes, whose information shows what it did not measure.

small_gicp finds the neighbours. Its own solver has no robust cost, no prior, and no time in a scan.
"""

import math
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.lidar.planes import CREDIT, OFFSET, ROUGHNESS, WEIGHT, PlaneMap
from catslam_ros.runtime.kernels import njit

NARROWEST_VOXELS, SHRINK = 0.25, 0.4
"""The last scale of the Geman-McClure kernel, and the least ratio of one scale to the last."""
PAIRED_VOXELS, PAIRED_SCALES = 1.5, 2.0
"""Points are paired within the sum of these."""
SETTLED_VOXELS = 0.25
"""A shorter step changes too few pairs to matter."""
MAX_PAIRINGS, STEPS = 15, 3
RESISTING = 0.3
"""A point resists a motion that moves it off its plane by this share, plus the plane's
roughness. Noise in a bare wall's normals gives less, and would add up to a false constraint."""
WEAK_POINTS = 0.9, 2.4
"""A motion is not measured if fewer points than the first resist it, and fully from the second."""
FIRM_POINTS = 10.0
UNGUIDED = 3.0
"""So many times fewer points are still better than a guess that no sensor made."""
THING_COSINE = math.cos(math.radians(25))
"""What lies at one bearing alone may be a person or a lorry, and overrules no other sensor."""
FLOOR_COSINE = 0.8
CORRELATION = 10.0
"""So many neighbouring points share one error."""


class Fit(NamedTuple):
    """Where a scan fits a map. Motions are in the scan's frame, as in `geometry.poses`."""

    pose: Pose
    skew: Array
    """The further rotation from the sweep's start to its end."""
    is_inlier: Array
    is_floor: Array
    """Which points lie on level ground, where they would fit anywhere."""
    support: float
    """The sum of the other points' weights."""
    constraint: float
    """How many points' worth resist the weakest motion. It is next to 0 in a bare tunnel."""
    measured: Array
    """6x6: it keeps the part of a motion that the points measure, and drops the rest."""
    covariance: Array
    """Of that part."""

    @property
    def is_degenerate(self) -> bool:
        return self.constraint < WEAK_POINTS[1]


@njit(inline="always")
def _bent(points: Array, row: int, phase: float, skew: Array) -> tuple[float, float, float]:
    x, y, z = points[row, 0], points[row, 1], points[row, 2]
    a, b, c = phase * skew[0], phase * skew[1], phase * skew[2]
    u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
    return x + u + (b * w - c * v) / 2, y + v + (c * u - a * w) / 2, z + w + (a * v - b * u) / 2


@njit("f8[:, ::1](f8[:, ::1], f8[::1], f8[:, ::1], f8[::1])", cache=True, fastmath=True)
def _placed(points: Array, phases: Array, pose: Pose, skew: Array) -> Array:
    placed = np.empty_like(points)
    for row in range(len(points)):
        x, y, z = _bent(points, row, phases[row], skew)
        for i in range(3):
            placed[row, i] = pose[i, 0] * x + pose[i, 1] * y + pose[i, 2] * z + pose[i, 3]
    return placed


@njit("(f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[::1], f8)", cache=True, fastmath=True)
def _linearised(
    points: Array, phases: Array, planes: Array, pose: Pose, skew: Array, scale_m: float
) -> tuple[Array, Array, Array]:
    """Each point's slopes by the motion and the skew, its distance from its plane, its weight."""
    slopes = np.empty((len(points), 9))
    errors, weights = np.empty(len(points)), np.empty(len(points))
    for row in range(len(points)):
        x, y, z = _bent(points, row, phases[row], skew)
        a, b, c = planes[row, 0], planes[row, 1], planes[row, 2]
        for i in range(3):
            slopes[row, i] = a * pose[0, i] + b * pose[1, i] + c * pose[2, i]
        u, v, w = slopes[row, 0], slopes[row, 1], slopes[row, 2]
        slopes[row, 3], slopes[row, 4], slopes[row, 5] = y * w - z * v, z * u - x * w, x * v - y * u
        for i in range(3, 6):
            slopes[row, i + 3] = phases[row] * slopes[row, i]
        error = u * x + v * y + w * z + a * pose[0, 3] + b * pose[1, 3] + c * pose[2, 3]
        errors[row] = error = error - planes[row, OFFSET]
        weights[row] = planes[row, WEIGHT] * (scale_m**2 / (scale_m**2 + error**2)) ** 2
    return slopes, errors, weights


@njit("f8[:, ::1](f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, :])", cache=True, fastmath=True)
def _resistances(points: Array, planes: Array, rises: Array, motions: Array) -> Array:
    """Up to 1 for each point and motion. A motion is a column, and `rises` has its effect."""
    resistances = np.zeros_like(rises)
    for i, (u, v, w, a, b, c) in enumerate(motions.T):
        for row, (x, y, z) in enumerate(points):
            moved = (u + b * z - c * y) ** 2 + (v + c * x - a * z) ** 2 + (w + a * y - b * x) ** 2
            square = rises[row, i] ** 2 / (moved + 1e-12)
            resistances[row, i] = square * (square > (RESISTING + planes[row, ROUGHNESS]) ** 2)
    return resistances


def align(
    fixed: PlaneMap,
    points: Array,
    guess: Pose,
    reach_m: float,
    phases: Array | None = None,
    skew_sigma_rad: float = 1e-6,
    is_guided: bool = False,
) -> Fit:
    """The fit nearest to a guess, which may misplace the points by about `reach_m`.

    `phases` are the shares of the sweep from its middle, at which the pose is measured. If it
    `is_guided` by another sensor, more is needed to overrule the guess.
    """
    phases = np.zeros(len(points)) if phases is None else phases
    narrowest_m = NARROWEST_VOXELS * fixed.voxel_m
    scale_m = max(reach_m, narrowest_m)
    radius_m = math.sqrt(np.einsum("ij,ij->", points, points) / len(points))
    units = np.repeat([1.0, radius_m, radius_m / 2], 3)
    # The guess counts as a tenth of a point, which holds what no point resists.
    prior = 0.1 * units**2
    prior[6:] = (narrowest_m / skew_sigma_rad) ** 2
    pose = np.array(guess)
    change = np.zeros(9)
    for _ in range(MAX_PAIRINGS):
        planes, gaps_m = fixed.nearest(_placed(points, phases, pose, change[6:]))
        is_paired = gaps_m < PAIRED_VOXELS * fixed.voxel_m + PAIRED_SCALES * scale_m
        planes[:, WEIGHT] *= is_paired
        before = change
        for number in range(STEPS):
            if number and SHRINK * scale_m < narrowest_m:  # A good guess is paired only once.
                scale_m = narrowest_m
            slopes, errors, weights = _linearised(points, phases, planes, pose, change[6:], scale_m)
            weighted = slopes.T * weights
            hessian = weighted @ slopes + np.diag(prior)
            step = -np.linalg.solve(hessian, weighted @ errors + prior * change)
            pose = pose @ poses.from_motion(step[:6])
            change = change + step
        stride_m = float(np.linalg.norm((change - before) * units))
        if scale_m == narrowest_m and stride_m < SETTLED_VOXELS * fixed.voxel_m:
            break
        scale_m = max(min(scale_m, max(SHRINK * scale_m, stride_m)), narrowest_m)
        scale_m = narrowest_m if stride_m < narrowest_m / 2 else scale_m

    credited = weights * planes[:, CREDIT]
    if is_guided:
        credited[_are_one_thing(points, slopes[:, :3], credited)] = 0
    motions, resisting = _motions(points, planes, slopes[:, :6], credited, units[:6])
    parts = np.linalg.inv(motions)
    # Along a motion that too few points resist, the guess stands.
    taken = np.interp(resisting * (1 if is_guided else UNGUIDED), WEAK_POINTS, (0.0, 1.0))
    moved = poses.to_motion(poses.invert(guess) @ pose)
    pose = pose @ poses.from_motion(motions @ ((taken - 1) * (parts @ moved)))
    trusts = np.interp(resisting, WEAK_POINTS, (0.0, 1.0))
    strengths = np.maximum(credited @ (slopes[:, :6] @ motions) ** 2, WEAK_POINTS[0])
    variances = (
        CORRELATION * trusts**2 * (weights @ errors**2) / max(weights.sum(), 1.0) / strengths
    )
    matrices = (motions * trusts) @ parts, (motions * variances) @ motions.T
    is_on_plane = is_paired & (abs(errors) < narrowest_m) & (planes[:, WEIGHT] > 0)
    is_floor = is_on_plane & (abs(slopes[:, 2]) > FLOOR_COSINE)
    is_inlier = is_on_plane | ((gaps_m < fixed.voxel_m) & (planes[:, WEIGHT] < 0.5))
    support = float(weights[~is_floor].sum())
    return Fit(pose, change[6:], is_inlier, is_floor, support, float(resisting.min()), *matrices)


def _motions(
    points: Array, planes: Array, slopes: Array, weights: Array, units: Array
) -> tuple[Array, Array]:
    """Six independent motions as columns, and how many points' worth resist each."""
    scaled = slopes / units  # Turns are scaled to metres.
    axes = np.linalg.eigh((scaled.T * weights) @ scaled)[1]
    resistances = _resistances(points, planes, scaled @ axes, axes / units[:, None])
    if (is_weak := weights @ resistances < FIRM_POINTS).sum() > 1:
        # Noise mixes the weak motions, so they are parted again by the points that resist any.
        rows = resistances[:, is_weak].any(axis=1)
        rises = scaled[rows] @ axes[:, is_weak]
        axes[:, is_weak] = axes[:, is_weak] @ np.linalg.eigh((rises.T * weights[rows]) @ rises)[1]
        resistances = _resistances(points, planes, scaled @ axes, axes / units[:, None])
    return axes / units[:, None], weights @ resistances


def _are_one_thing(points: Array, normals: Array, weights: Array) -> Array:
    """The points about the bearing at which the weakest level motion is resisted, if it is one."""
    level = normals[:, :2]
    rises = level @ np.linalg.eigh((level.T * weights) @ level)[1][:, 0]
    resistances = weights * rises**2 * (abs(rises) > FLOOR_COSINE)
    bearings = points / np.linalg.norm(points, axis=1, keepdims=True)
    middle = resistances @ bearings
    are_there = bearings @ middle > THING_COSINE * np.linalg.norm(middle)
    return np.asarray(are_there & (resistances @ are_there > resistances.sum() / 2))
