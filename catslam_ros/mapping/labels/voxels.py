"""A cloud as voxels, and the shape of the surface around each."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

from catslam_ros.arrays import Array

NEIGHBOURS = 10
_UPPER = np.triu_indices(3)


def cells(points: Array, side_m: float) -> Array:
    """Numbers from 0 the squares or cubes that hold the points, and gives each point's."""
    corners = np.floor(points / side_m).astype(np.int64)
    keys = np.zeros(len(points), np.int64)
    for column in corners.T:
        keys = keys << 21 | column & 0x1FFFFF
    return np.unique(keys, return_inverse=True)[1]


def means(groups: Array, values: Array) -> Array:
    """The mean row of each group."""
    sums = [np.bincount(groups, column) for column in values.T]
    return np.asarray(np.transpose(sums) / np.bincount(groups)[:, None])


def greatest(groups: Array, values: Array) -> Array:
    result = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(result, groups, values)
    return result


def nearest(points: Array, count: int) -> tuple[Array, Array]:
    """The distances and rows of each point's neighbours, with itself first."""
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    distances_m, rows = tree.query(points, min(count, len(points)))
    return distances_m.reshape(len(points), -1), rows.reshape(len(points), -1)


def moments_of(points: Array) -> Array:
    """x, y, z and their six products, whose means give a covariance."""
    return np.c_[points, points[:, _UPPER[0]] * points[:, _UPPER[1]]]


@dataclass(frozen=True, eq=False)
class Voxels:
    """A voxelised cloud, with each voxel's nearest neighbours.

    Each voxel counts once among its neighbours, so the density of points matters little.
    """

    of_point: Array
    moments: Array
    distances_m: Array
    neighbours: Array

    @classmethod
    def gather(cls, moments: Array, side_m: float) -> "Voxels":
        of_point = cells(moments[:, :3], side_m)
        merged = means(of_point, moments)
        return cls(of_point, merged, *nearest(merged[:, :3], NEIGHBOURS))

    @property
    def centres(self) -> Array:
        return self.moments[:, :3]

    def around(self, values: Array) -> Array:
        """The mean of the values over each voxel's neighbours."""
        count, width = self.neighbours.shape
        starts = np.arange(count + 1) * width
        weights = np.full(count * width, 1 / width)
        matrix = csr_matrix((weights, self.neighbours.ravel(), starts), (count, count))
        return np.asarray(matrix @ values)


@dataclass(frozen=True, eq=False)
class LocalShape:
    """The local surface shape at each voxel, by principal component analysis."""

    normals: Array
    spreads_m: Array
    """Standard deviations along the principal axes, least first."""
    tilts: Array
    """The sine of a plane's slope. Unlike a normal, it is also defined on one ring of a scan."""

    @classmethod
    def fit(cls, voxels: Voxels) -> "LocalShape":
        moments = voxels.around(voxels.moments)
        covariances = np.zeros((len(moments), 3, 3))
        covariances[:, _UPPER[0], _UPPER[1]] = (moments - moments_of(moments[:, :3]))[:, 3:]
        variances, axes = np.linalg.eigh(covariances, "U")
        variances = np.maximum(variances, 1e-6)
        tilts = np.sqrt(2 * np.maximum(covariances[:, 2, 2], 0) / variances.sum(axis=1))
        return cls(axes[:, :, 0], np.sqrt(variances), tilts)

    def features(self) -> Array:
        thin_m, middle_m, _ = self.spreads_m.T
        roughness = np.log(thin_m + 0.005)
        return np.c_[roughness, thin_m / middle_m, self.tilts, np.abs(self.normals[:, 2])]
