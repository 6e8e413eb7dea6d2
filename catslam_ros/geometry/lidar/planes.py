"""Points in small_gicp's k-d tree, each with the plane that its neighbours fit."""

import math
from itertools import chain
from typing import TypeAlias

import numpy as np
import small_gicp

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

NEIGHBOURS = 8
THIN_VOXELS = 0.1
"""A plane of this thickness counts for half. A bush or an edge is far thicker."""
MAX_SPREAD_VOXELS = 3.0
MIN_WIDTH, MIN_WIDTH_VOXELS = 0.25, 0.35
"""Of a plane: over its length, and over the voxel."""
MIN_GRAZING_RAD = 0.03
POLE_COSINE, MIN_POLE_RAD = 0.8, 1e-3
"""A line is a pole if it is so upright, and so wide as the lidar sees it."""
WARP_RAD = 0.005
"""Scans disagree by this much, so two rings that nearly coincide give a plane of any slope."""
RING_RAD = 0.1
"""A line is on the floor if it is so level, and is seen across and from more steeply above."""
LINE_ROUGHNESS = 0.5
DENSE_VOXELS, FACING_COSINE, SPARSE_CREDIT = 1.1, 0.6, 0.01
"""Far down a tunnel, one ring on the roof and one column on the wall look like a wall across it. So
a plane that faces the lidar has next to no credit, unless its points are dense."""
OFFSET, WEIGHT, ROUGHNESS, CREDIT = 3, 4, 5, 6
"""The columns of a plane that follow its normal."""

_Vector: TypeAlias = tuple[float, float, float]


@njit(inline="always")
def _eigenvalues(moments: Array) -> tuple[float, float, float]:
    """Of a symmetric 3x3 matrix, rising, in closed form (Smith 1961). LAPACK is far slower."""
    xx, xy, xz, yy, yz, zz = moments
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    size = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-15
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    angle = math.acos(min(max(determinant / (2 * size**3), -1.0), 1.0)) / 3
    most = mean + 2 * size * math.cos(angle)
    least = mean + 2 * size * math.cos(angle + math.tau / 3)
    return least, 3 * mean - most - least, most


@njit(inline="always")
def _unit(x: float, y: float, z: float) -> _Vector:
    length = math.sqrt(x * x + y * y + z * z) + 1e-30
    return x / length, y / length, z / length


@njit(inline="always")
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit(inline="always")
def _across(a: _Vector, b: _Vector) -> _Vector:
    return _unit(a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@njit(inline="always")
def _eigenvector(moments: Array, value: float) -> _Vector:
    """Each row of the adjugate lies along it, and the longest is the most exact."""
    xx, xy, xz, yy, yz, zz = moments
    a, b, c = xx - value, yy - value, zz - value
    first, second, third = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    if first >= max(second, third):
        return _unit(first, xz * yz - xy * c, xy * yz - xz * b)
    if second >= third:
        return _unit(xz * yz - xy * c, second, xy * xz - a * yz)
    return _unit(xy * yz - xz * b, xy * xz - a * yz, third)


@njit(inline="always")
def _variance(moments: Array, axis: _Vector) -> float:
    xx, xy, xz, yy, yz, zz = moments
    x, y, z = axis
    return float(xx * x * x + yy * y * y + zz * z * z + 2 * (xy * x * y + xz * x * z + yz * y * z))


@njit("void(f8[:, ::1], f8[:, ::1], i8[::1], i8[:, ::1], f8, f8[:, ::1])", cache=True)
def _fit(
    points: Array, origins: Array, rows: Array, neighbours: Array, voxel_m: float, planes: Array
) -> None:
    count = neighbours.shape[1]
    moments, mean, back = np.empty(6), np.empty(3), np.empty(3)
    for at, row in enumerate(rows):
        moments[:] = mean[:] = back[:] = 0.0
        for other in neighbours[at]:
            for i in range(3):
                mean[i] += points[other, i] / count
                back[i] += (origins[other, i] - points[other, i]) / count
        for other in neighbours[at]:
            x, y, z = points[other, 0], points[other, 1], points[other, 2]
            x, y, z = x - mean[0], y - mean[1], z - mean[2]
            for i, product in enumerate((x * x, x * y, x * z, y * y, y * z, z * z)):
                moments[i] += product / count
        thickness, width, length = _eigenvalues(moments)
        range_m = math.sqrt(back[0] ** 2 + back[1] ** 2 + back[2] ** 2)
        ray = _unit(back[0], back[1], back[2])
        roughness = LINE_ROUGHNESS
        is_sure = True
        # One ring or column of a sparse lidar looks like a line, or like a plane that its own rays
        # lie in. It moves with the lidar, and would hold the pose back.
        if width > max(MIN_WIDTH**2 * length, (MIN_WIDTH_VOXELS * voxel_m) ** 2):
            x, y, z = _eigenvector(moments, thickness)
            facing = abs(_dot((x, y, z), ray))
            is_real = facing > MIN_GRAZING_RAD
            is_sure = facing < FACING_COSINE or length < (DENSE_VOXELS * voxel_m) ** 2
            roughness = math.sqrt((abs(thickness) + (WARP_RAD * range_m) ** 2) / width)
        else:
            axis = _eigenvector(moments, length)
            if abs(axis[2]) > POLE_COSINE:  # A pole lies in two planes, which its points share out.
                side = _across(axis, ray)
                x, y, z = side if row % 2 else _across(axis, side)
                is_real = _variance(moments, side) > (MIN_POLE_RAD * range_m) ** 2
            else:  # On a wall, a ring as steep as this would have the next for neighbours.
                x, y, z = _across(axis, _across(axis, (0.0, 0.0, 1.0)))
                is_real = max(abs(axis[2]), abs(_dot(axis, ray)) / 4) < RING_RAD < ray[2]
        planes[row, ROUGHNESS] = roughness
        planes[row, CREDIT] = 1.0 if is_sure else SPARSE_CREDIT
        is_real &= length < (MAX_SPREAD_VOXELS * voxel_m) ** 2
        sign = math.copysign(1.0, _dot((x, y, z), ray))
        planes[row, 0], planes[row, 1], planes[row, 2] = sign * x, sign * y, sign * z
        planes[row, OFFSET] = sign * (x * mean[0] + y * mean[1] + z * mean[2])
        thickness = _variance(moments, (x, y, z))
        planes[row, WEIGHT] = is_real / (1 + thickness / (THIN_VOXELS * voxel_m) ** 2)


class PlaneMap:
    """A plane is a row of its normal, which faces the lidar, its offset, a weight up to 1,
    its thickness over its width, and its credit.

    Few are ever paired, so each is fitted when it is first asked for.
    """

    def __init__(self, points: Array, origins: Array, voxel_m: float) -> None:
        """There is at most one point in a voxel, and its ray began at its row of `origins`."""
        self.points = np.ascontiguousarray(points, float)
        self.voxel_m = voxel_m
        self._origins = np.ascontiguousarray(origins, float)
        self._tree = small_gicp.KdTree(small_gicp.PointCloud(self.points))
        self._planes = np.full((len(points), 7), -1.0)

    def planes(self, rows: Array) -> Array:
        if len(new := np.unique(rows[self._planes[rows, WEIGHT] < 0])):
            count = min(NEIGHBOURS, len(self.points))
            found, _ = self._tree.batch_knn_search(self.points[new], count)
            neighbours = np.fromiter(
                chain.from_iterable(found), np.int64, len(new) * count
            ).reshape(-1, count)
            _fit(self.points, self._origins, new, neighbours, self.voxel_m, self._planes)
        return self._planes.take(rows, axis=0)

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """For each point, the plane of the nearest one, and how far away that is."""
        rows, squares = self._tree.batch_nearest_neighbor_search(points)
        return self.planes(np.array(rows, np.int64)), np.sqrt(squares)
