"""Join the clouds of neighbouring keyframes into the two surfaces that ICP aligns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import small_gicp

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud, thin

Neighbourhood: TypeAlias = Sequence[tuple[Pose, Cloud]]
"""Clouds, nearest first, each with the central keyframe's base from its own keyframe's base."""

FLAT_RAD = 0.05
"""Rays that stray from a plane by less than this come from a line scanner."""
LEAST_POINTS = 40
RANGE_CELLS = 120
"""Points further away than this many cells are ignored, which bounds the search grid."""
UPRIGHT_COSINE = 0.6


@dataclass(frozen=True)
class Kind:
    """The registration parameters for one type of laser."""

    planar: bool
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

    @property
    def axes(self) -> list[int]:
        """Which of x, y, z, roll, pitch and yaw it measures."""
        return [0, 1, 5] if self.planar else list(range(6))


PLANAR = Kind(
    planar=True, stretch_m=2.0, voxel_m=0.08, cell_m=0.2,
    tolerance_m=0.08, min_overlap=0.5, warp_m=0.025, warp_rad=0.015,
)  # fmt: skip
PUSH_BROOM = Kind(
    planar=False, stretch_m=10.0, voxel_m=0.25, cell_m=0.3,
    tolerance_m=0.12, min_overlap=0.5, warp_m=0.06, warp_rad=0.012,
)  # fmt: skip
SWEEP = Kind(
    planar=False, stretch_m=0.0, voxel_m=0.5, cell_m=0.5,
    tolerance_m=0.15, min_overlap=0.35, warp_m=0.03, warp_rad=0.003,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Surface:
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
    """Tell the sensor from its rays. None if no cloud has enough of them."""
    cloud = next((cloud for _, cloud in side if len(cloud) >= LEAST_POINTS), None)
    if cloud is None:
        return None
    rays = cloud.points - cloud.origins[cloud.origin_rows]
    rays = rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-6)
    if np.mean(rays[:, 2] ** 2) < FLAT_RAD**2:
        return PLANAR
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
    # A planar laser sees far along the route, so it needs no keyframes from further away.
    margin_m = kind.stretch_m if kind.planar else reach_m
    return query, match[:1] + [
        (pose, cloud)
        for pose, cloud in match[1:]
        if np.linalg.norm(path - pose[:3, 3], axis=1).min() <= margin_m
    ]


def join(side: Neighbourhood, kind: Kind, at_most: int) -> Surface | None:
    """None if too little is in range."""
    if not side:
        return None
    points = np.concatenate([poses.transform(p.astype(np.float32), c.points) for p, c in side])
    stations = np.concatenate([poses.transform(pose, cloud.origins) for pose, cloud in side])
    firsts = np.cumsum([0] + [len(cloud.origins) for _, cloud in side[:-1]])
    station_rows = np.concatenate(
        [c.origin_rows.astype(np.int32) + first for (_, c), first in zip(side, firsts, strict=True)]
    )
    if kind.planar:
        points[:, 2] = stations[:, 2] = 0
    rows, _ = thin(points, kind.voxel_m, len(points))
    rows = rows[np.linalg.norm(points[rows], axis=1) < RANGE_CELLS * kind.cell_m]
    kept, voxel_m = thin(points[rows], kind.voxel_m, at_most)
    if len(kept) < LEAST_POINTS:
        return None
    points, origins = points[rows[kept]].astype(float), stations[station_rows[rows[kept]]]

    cloud = small_gicp.PointCloud(points)
    tree = small_gicp.KdTree(cloud)
    if kind.planar:
        normals = _normals_in_plane(points, tree)
    else:
        small_gicp.estimate_normals_covariances(cloud, tree, num_neighbors=10)
        normals = cloud.normals()[:, :3]
    upright = np.abs(normals[:, 2]) < UPRIGHT_COSINE
    if upright.sum() < LEAST_POINTS:
        return None
    return Surface(
        points, normals, origins, upright, kind, 1.5 * max(voxel_m, kind.cell_m / 2), cloud, tree
    )


def _normals_in_plane(points: Array, tree: small_gicp.KdTree) -> Array:
    near = (points[:, 0] + 1j * points[:, 1])[np.array(tree.batch_knn_search(points, 7)[0])]
    # Squaring doubles each offset's angle, so that both ways along a line add up.
    along_rad = np.angle(((near - near.mean(axis=1, keepdims=True)) ** 2).sum(axis=1)) / 2
    return np.column_stack([-np.sin(along_rad), np.cos(along_rad), np.zeros(len(points))])
