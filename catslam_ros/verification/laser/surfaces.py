"""Joins the clouds of neighbouring keyframes, and aligns the results by point-to-plane ICP.

That ICP is ours, since small_gicp's has no robust cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import small_gicp

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import FLAT_RAD, Cloud, thin

Neighbourhood: TypeAlias = Sequence[tuple[Pose, Cloud]]
"""Clouds, nearest first, each with the central keyframe's base from its own keyframe's base."""

LEAST_POINTS = 40
RANGE_CELLS = 120
"""Points further away than this many cells are ignored, which bounds the search grid."""
UPRIGHT_COSINE = 0.6
COARSE_TO_FINE = (3.0, 3.0, 2.0, 2.0, 1.0, 1.0)
"""For each step, the multiple of the usual distances within which points are paired."""


@dataclass(frozen=True)
class Kind:
    """The registration parameters for one type of laser."""

    stretch_m: float
    """Keyframes this near the query are joined to it. More would bring in odometry's drift."""
    voxel_m: float
    cell_m: float
    """Of the coarse search."""
    tolerance_m: float
    """A point this near the other side's surface lies on it."""
    min_overlap: float
    """The share of the query's upright points that must lie on the match."""
    warp_m: float
    warp_rad: float
    """The error from a surface's own distortion, which no number of points averages away."""


PUSH_BROOM = Kind(
    stretch_m=10.0, voxel_m=0.25, cell_m=0.3,
    tolerance_m=0.12, min_overlap=0.5, warp_m=0.06, warp_rad=0.012,
)  # fmt: skip
SWEEP = Kind(
    stretch_m=0.0, voxel_m=0.5, cell_m=0.5,
    tolerance_m=0.15, min_overlap=0.35, warp_m=0.03, warp_rad=0.003,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class IcpCloud:
    """A downsampled local point cloud with normals and a k-d tree, ready for ICP."""

    points: Array
    normals: Array
    origins: Array
    """Where each point's ray began."""
    upright: Array
    """Which points are on walls, trunks and the like. Level ground fits anywhere."""
    kind: Kind
    near_m: float
    """Any place on the surface is this near one of its points."""
    cloud: small_gicp.PointCloud
    tree: small_gicp.KdTree


def kind_of(side: Neighbourhood) -> Kind | None:
    """Tell the sensor from its rays. None if no cloud has enough of them, or they are level."""
    cloud = next((cloud for _, cloud in side if len(cloud) >= LEAST_POINTS), None)
    if cloud is None:
        return None
    rays = cloud.points - cloud.origins[cloud.origin_rows]
    rays = rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-6)
    if np.mean(rays[:, 2] ** 2) < FLAT_RAD**2:
        return None
    fan = rays[cloud.origin_rows == np.bincount(cloud.origin_rows).argmax()]
    return PUSH_BROOM if np.linalg.eigvalsh(fan.T @ fan / len(fan))[0] < FLAT_RAD**2 else SWEEP


def overlapping(
    query: Neighbourhood, match: Neighbourhood, guess: Pose, kind: Kind, reach_m: float
) -> tuple[Neighbourhood, Neighbourhood]:
    """The query's last stretch, and what lies beside it if `guess` is right to `reach_m`."""
    query, match = ([part for part in side if len(part[1])] for side in (query, match))
    if kind is SWEEP:
        return query[:1], match[:1]
    query = query[:1] + [part for part in query[1:] if poses.distance_m(part[0]) <= kind.stretch_m]
    path = poses.transform(guess, np.array([pose[:3, 3] for pose, _ in query]))
    return query, match[:1] + [
        (pose, cloud)
        for pose, cloud in match[1:]
        if np.linalg.norm(path - pose[:3, 3], axis=1).min() <= reach_m
    ]


def join(side: Neighbourhood, kind: Kind, at_most: int) -> IcpCloud | None:
    """None if too little is in range."""
    if not side:
        return None
    points = np.concatenate([poses.transform(p.astype(np.float32), c.points) for p, c in side])
    stations = np.concatenate([poses.transform(pose, cloud.origins) for pose, cloud in side])
    firsts = np.cumsum([0] + [len(cloud.origins) for _, cloud in side[:-1]])
    station_rows = np.concatenate(
        [c.origin_rows.astype(np.int32) + first for (_, c), first in zip(side, firsts, strict=True)]
    )
    rows, _ = thin(points, kind.voxel_m, len(points))
    rows = rows[np.linalg.norm(points[rows], axis=1) < RANGE_CELLS * kind.cell_m]
    kept, voxel_m = thin(points[rows], kind.voxel_m, at_most)
    if len(kept) < LEAST_POINTS:
        return None
    points = points[rows[kept]].astype(float)
    origins = stations[station_rows[rows[kept]]]

    cloud = small_gicp.PointCloud(points)
    tree = small_gicp.KdTree(cloud)
    small_gicp.estimate_normals_covariances(cloud, tree, num_neighbors=10)
    normals = cloud.normals()[:, :3]
    upright = np.abs(normals[:, 2]) < UPRIGHT_COSINE
    if upright.sum() < LEAST_POINTS:
        return None
    near_m = 1.5 * max(voxel_m, kind.cell_m / 2)
    return IcpCloud(points, normals, origins, upright, kind, near_m, cloud, tree)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Rows of the moving points, and the nearest fixed planes in the moving frame."""

    rows: Array
    normals: Array
    residuals_m: Array


def jacobian(points: Array, normals: Array) -> Array:
    """Of each point's distance along its normal, by a small motion."""
    return np.hstack([normals, np.cross(points, normals)])


def inliers(fixed: IcpCloud, points: Array, fixed_from_moving: Pose) -> Pairs:
    pairs = _pair(fixed, points, fixed_from_moving, fixed.near_m)
    on = np.abs(pairs.residuals_m) < fixed.kind.tolerance_m
    return Pairs(pairs.rows[on], pairs.normals[on], pairs.residuals_m[on])


def converge(fixed: IcpCloud, points: Array, pose: Pose, scales: tuple[float, ...]) -> Pose:
    """Improve `pose`, which is fixed from moving, by one Gauss-Newton step for each scale."""
    for scale in scales:
        pairs = _pair(fixed, points, pose, scale * fixed.near_m)
        slopes = jacobian(points[pairs.rows], pairs.normals)
        weighted = slopes.T / (1 + (pairs.residuals_m / (scale * fixed.kind.tolerance_m)) ** 2)
        # Damping keeps the directions that the geometry does not constrain unchanged.
        damped = weighted @ slopes + np.eye(6)
        motion = -np.linalg.solve(damped, weighted @ pairs.residuals_m)
        pose = pose @ poses.from_motion(motion)
    return pose


def _pair(fixed: IcpCloud, points: Array, pose: Pose, within_m: float) -> Pairs:
    moved = poses.transform(pose, points)
    nearest, squares = map(np.array, fixed.tree.batch_nearest_neighbor_search(moved))
    rows = np.flatnonzero(squares < within_m**2)
    normals = fixed.normals[nearest[rows]]
    residuals_m = np.sum(normals * (moved[rows] - fixed.points[nearest[rows]]), axis=1)
    return Pairs(rows, normals @ pose[:3, :3], residuals_m)
