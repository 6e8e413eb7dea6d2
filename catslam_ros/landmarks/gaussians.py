"""3D Gaussians in bulk, shaped landmark by particle by 9: x, y, z, xx, xy, xz, yy, yz, zz.

All the particles' versions of one landmark lie together, since they are always visited together.
"""

import numba
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.runtime.kernels import njit

GAUSSIANS = numba.f8[:, :, ::1]
_ENTRIES = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])


def covariances(gaussians: Array) -> Array:
    return np.asarray(gaussians[..., _ENTRIES])


def place(map_from_base: Pose, points: Array, point_covariances: Array) -> Array:
    """Carry Gaussians from the base frame into the map of each particle."""
    count = len(map_from_base)
    rotations = map_from_base[:, :3, :3]
    rows, columns = np.triu_indices(3)
    # Both R p + t and R C R' are linear in (p, 1, C), so one product serves every particle.
    linear = np.zeros((count, 9, 13))
    linear[:, :3, :4] = map_from_base[:, :3]
    products = rotations[:, rows, :, None] * rotations[:, columns, None, :]
    linear[:, 3:, 4:] = products.reshape(count, 6, 9)
    values = np.column_stack([points, np.ones(len(points)), point_covariances.reshape(-1, 9)])
    return np.asarray(values @ linear.reshape(-1, 13).T).reshape(len(points), count, 9)


@njit(inline="always")
def joint_inverse(a: Array, b: Array) -> tuple[tuple[float, ...], float]:
    """The inverse of the sum of two Gaussians' covariances, and that sum's determinant."""
    xx, xy, xz = a[3] + b[3], a[4] + b[4], a[5] + b[5]
    yy, yz, zz = a[6] + b[6], a[7] + b[7], a[8] + b[8]
    p, q, r = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    determinant = xx * p + xy * q + xz * r
    s, t, u = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    k = 1 / determinant
    return (k * p, k * q, k * r, k * s, k * t, k * u), determinant


@njit(inline="always")
def times(m: tuple[float, ...], v: tuple[float, ...]) -> tuple[float, float, float]:
    """A symmetric matrix, given as its upper triangle, times a vector."""
    return (
        m[0] * v[0] + m[1] * v[1] + m[2] * v[2],
        m[1] * v[0] + m[3] * v[1] + m[4] * v[2],
        m[2] * v[0] + m[4] * v[1] + m[5] * v[2],
    )


@njit((GAUSSIANS,), cache=True, nogil=True, fastmath=True)
def bounds(gaussians: Array) -> Array:
    """For each landmark: a ball that holds every particle's mean, and the largest trace."""
    balls = np.empty((len(gaussians), 5))
    for index in range(len(gaussians)):
        x, y, z = gaussians[index, 0, 0], gaussians[index, 0, 1], gaussians[index, 0, 2]
        squared, trace = 0.0, 0.0
        for particle in range(gaussians.shape[1]):
            g = gaussians[index, particle]
            squared = max(squared, (g[0] - x) ** 2 + (g[1] - y) ** 2 + (g[2] - z) ** 2)
            trace = max(trace, g[3] + g[6] + g[8])
        for column, value in enumerate((x, y, z, np.sqrt(squared), trace)):
            balls[index, column] = value
    return balls


@njit((GAUSSIANS, GAUSSIANS, numba.i8[:, ::1]), cache=True, nogil=True, error_model="numpy")
def fuse(mapped: Array, seen: Array, matches: Array) -> None:
    """Update each matched landmark in place: eq. 12, in the gain form of eq. B.6 and B.7."""
    for observation in range(len(seen)):
        for particle in range(seen.shape[1]):
            if matches[observation, particle] < 0:
                continue
            m, z = mapped[matches[observation, particle], particle], seen[observation, particle]
            inverse, _ = joint_inverse(m, z)
            prior = m[3], m[4], m[5], m[6], m[7], m[8]
            move = times(prior, times(inverse, (z[0] - m[0], z[1] - m[1], z[2] - m[2])))
            x = times(prior, times(inverse, (m[3], m[4], m[5])))
            y = times(prior, times(inverse, (m[4], m[6], m[7])))
            last = times(prior, times(inverse, (m[5], m[7], m[8])))
            changes = move[0], move[1], move[2], -x[0], -x[1], -x[2], -y[1], -y[2], -last[2]
            for entry, change in enumerate(changes):
                m[entry] += change


@njit((GAUSSIANS, numba.i8[::1]), cache=True, nogil=True)
def inherit(gaussians: Array, parents: Array) -> None:
    """Give each particle its parent's map, in place."""
    before = np.empty((len(parents), 9))
    for index in range(len(gaussians)):
        for particle, parent in enumerate(parents):
            for entry in range(9):
                before[particle, entry] = gaussians[index, parent, entry]
        for particle in range(len(parents)):
            for entry in range(9):
                gaussians[index, particle, entry] = before[particle, entry]
