"""An initial estimate of every pose from the edges alone, by two linear solves.

Chained odometry can be so bent that least squares ends in a local minimum. Rotations found as
unconstrained matrices and then made orthonormal (chordal relaxation) have no such minima.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.edge import Edge
from catslam_ros.geometry.poses import compose


def chordal_guess(count: int, edges: Sequence[Edge], fixed: dict[int, Pose]) -> Pose:
    """Every component of the graph must have a fixed pose."""
    ends = np.array([edge[:2] for edge in edges])
    measured = np.array([edge.first_from_second for edge in edges])
    # Weigh by heading and ground position: a closure may be vague on purpose in the other axes.
    variances = np.array([edge.covariance.diagonal() for edge in edges])
    held, poses = np.array(list(fixed)), np.array(list(fixed.values()))

    # R2 = R1 Z, transposed so that the unknowns are on the right.
    turns = measured[:, :3, :3].swapaxes(1, 2)
    known = np.zeros((count, 3, 3))
    known[held] = poses[:, :3, :3].swapaxes(1, 2)
    loose = _solve(ends, turns, np.zeros_like(turns), variances[:, 5], held, known)
    left, _, right = np.linalg.svd(loose.swapaxes(1, 2))
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    rotations = left @ right

    # t2 = t1 + R1 z
    shifts = (rotations[ends[:, 0]] @ measured[:, :3, 3:]).swapaxes(1, 2)
    known = np.zeros((count, 1, 3))
    known[held, 0] = poses[:, :3, 3]
    ones = np.ones((len(edges), 1, 1))
    return compose(
        rotations, _solve(ends, ones, shifts, variances[:, :2].sum(1), held, known)[:, 0]
    )


def _solve(
    ends: Array, gains: Array, offsets: Array, variances: Array, held: Array, known: Array
) -> Array:
    """Least squares for X[second] = gain X[first] + offset, with X[held] as in `known`."""
    count, size, _ = known.shape
    weights = variances[:, None, None] ** -0.5
    rows = np.arange(len(ends) + 1)
    shape = (len(ends) * size, count * size)
    seconds = sparse.bsr_matrix((weights * np.eye(size), ends[:, 1], rows), shape)
    firsts = sparse.bsr_matrix((weights * gains, ends[:, 0], rows), shape)
    matrix = (seconds - firsts).tocsc()
    solution = known.reshape(-1, 3).copy()
    wanted = (weights * offsets).reshape(-1, 3) - matrix @ solution
    free = np.repeat(~np.isin(np.arange(count), held), size)
    if free.any():
        matrix = matrix[:, free]
        normal = (matrix.T @ matrix).tocsc()
        factors = splu(normal, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        solution[free] = factors.solve(matrix.T @ wanted)
    return solution.reshape(known.shape)
