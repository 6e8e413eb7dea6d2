"""Where to draw each particle's next pose.

The paper draws from the motion model alone. In six dimensions few of 80 such draws land where the
landmarks allow, so each is drawn from the product of the two, linearised, and its weight corrected.
"""

import numba
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.landmarks.gaussians import GAUSSIANS, joint_inverse, times
from catslam_ros.landmarks.likelihood import Explanation
from catslam_ros.runtime.kernels import njit


def propose(
    predicted: Pose, covariance: Array, found: Explanation, mapped: Array, noise: Array
) -> tuple[Array, Array]:
    """Turn standard normal `noise` into small motions away from the `predicted` poses.

    Also returns the log of the motion model's density over the proposal's, for each.
    """
    information, gradient = _linearise(predicted, found.placed, mapped, found.matches, found.shares)
    # In units of the motion's own noise, the prior is the identity however thin the covariance.
    root = np.linalg.cholesky(covariance)
    precision = np.eye(6) + root.T @ information @ root
    upper = np.linalg.cholesky(precision).swapaxes(1, 2)
    mean = np.linalg.solve(precision, (gradient @ root)[:, :, None])
    draws = (mean + np.linalg.solve(upper, noise[:, :, None]))[:, :, 0]
    log_ratios = (np.square(noise) - np.square(draws)) / 2 - np.log(upper.diagonal(0, 1, 2))
    return draws @ root.T, log_ratios.sum(axis=1)


@njit(
    (numba.f8[:, :, ::1], GAUSSIANS, GAUSSIANS, numba.i8[:, ::1], numba.f8[:, ::1]),
    cache=True,
    nogil=True,
    fastmath=True,
    error_model="numpy",
)
def _linearise(
    predicted: Pose, placed: Array, mapped: Array, matches: Array, shares: Array
) -> tuple[Array, Array]:
    """The Gauss-Newton terms of each particle's log likelihood, in its own axes."""
    information, gradient = np.zeros((len(predicted), 6, 6)), np.zeros((len(predicted), 6))
    moves = np.empty((6, 3))  # The Jacobian of the observation in the map, by the pose.
    for i in range(len(placed)):
        for particle, pose in enumerate(predicted):
            if matches[i, particle] < 0:
                continue
            z, m = placed[i, particle], mapped[matches[i, particle], particle]
            inverse, _ = joint_inverse(z, m)
            for axis in range(3):
                for k in range(3):
                    u, v = (k + 1) % 3, (k + 2) % 3
                    moves[axis, k] = pose[k, axis]
                    moves[3 + axis, k] = pose[u, axis] * (z[v] - pose[v, 3])
                    moves[3 + axis, k] -= pose[v, axis] * (z[u] - pose[u, 3])
            for row in range(6):
                pull = times(inverse, (moves[row, 0], moves[row, 1], moves[row, 2]))
                for k in range(3):
                    weighted = shares[i, particle] * pull[k]
                    gradient[particle, row] += weighted * (m[k] - z[k])
                    for column in range(6):
                        information[particle, row, column] += weighted * moves[column, k]
    return information, gradient
