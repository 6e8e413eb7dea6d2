"""The sliding-window filter (Newman et al. 2009, section 2.2).

The oldest pose is marginalised together with the landmarks that it saw. The prior that they leave
then holds poses only, and the landmarks stay independent of each other, which keeps a step cheap.
"""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.reprojection import landmarks_of, window_equations

_ITERATIONS = 2
_OUTLIER = 5.0
"""In standard deviations."""
_DAMPING = 1e-3
"""Keeps the equations solvable if a pose loses all of its views."""


class Window:
    """Camera poses and the landmarks seen from them. The oldest pose is held fixed."""

    def __init__(self, lens: Array, odom_from_camera: Pose) -> None:
        self.path = odom_from_camera[None].copy()
        self.ids = np.empty(0, int)
        self._lens = lens
        self._anchors, self._landmarks = np.empty((0, 4, 4)), np.empty((0, 3))
        self._views, self._whiteners = np.empty((0, 1, 3)), np.empty((0, 1, 3, 3))
        # The prior is on poses relative to the oldest, so that no linearisation point can make
        # it claim to know where the window is as a whole.
        self._prior_poses = np.empty((0, 4, 4))
        self._prior_matrix, self._prior_vector = np.empty((0, 0)), np.empty(0)

    def add_landmarks(self, ids: Array, views: Array, covariances: Array) -> None:
        """Start landmarks at the newest pose. Their ids must rise, above all before."""
        all_views = np.zeros((len(ids), len(self.path), 3))
        whiteners = np.zeros((len(ids), len(self.path), 3, 3))
        all_views[:, -1], whiteners[:, -1] = views, _whiteners(covariances)
        self.ids = np.concatenate([self.ids, ids])
        self._anchors = np.concatenate([self._anchors, np.tile(self.path[-1], (len(ids), 1, 1))])
        self._landmarks = np.concatenate([self._landmarks, landmarks_of(self._lens, views)])
        self._views = np.concatenate([self._views, all_views])
        self._whiteners = np.concatenate([self._whiteners, whiteners])

    def add_pose(self, guess: Pose, ids: Array, views: Array, covariances: Array) -> None:
        """Add a pose with its views of known landmarks."""
        self.path = np.concatenate([self.path, guess[None]])
        self._views, self._whiteners = (
            np.concatenate([values, np.zeros_like(values[:, :1])], axis=1)
            for values in (self._views, self._whiteners)
        )
        rows = np.searchsorted(self.ids, ids)
        self._views[rows, -1], self._whiteners[rows, -1] = views, _whiteners(covariances)

    def drop_newest(self) -> None:
        """Forget the pose just added, and its views."""
        self.path = self.path[:-1]
        self._views, self._whiteners = self._views[:, :-1].copy(), self._whiteners[:, :-1].copy()

    def solve(self) -> tuple[Array, Array]:
        """Returns the ids that the newest pose agrees with, and the covariance of the last step."""
        for iteration in range(_ITERATIONS + 1):
            matrix, vector, gains, errors = self._equations(slice(None))
            matrix = matrix[6:, 6:] + _DAMPING * np.eye(len(matrix) - 6)
            steps = np.concatenate([np.zeros(6), np.linalg.solve(matrix, vector[6:])])
            self.path = self.path @ poses.from_motion(steps.reshape(-1, 6))
            self._landmarks += (gains.reshape(-1, len(steps) + 1) @ [*-steps, 1]).reshape(-1, 3)
            if iteration == _ITERATIONS - 1:
                self._whiteners[errors.max(axis=1) > _OUTLIER, -1] = 0
        seen = self._whiteners[:, -1, 0, 0] > 0
        jacobian = np.zeros((6, len(steps)))
        jacobian[:, -12:-6] = -poses.adjoint(poses.invert(self.path[-1]) @ self.path[-2])
        jacobian[:, -6:] = np.eye(6)
        return self.ids[seen], jacobian[:, 6:] @ np.linalg.solve(matrix, jacobian[:, 6:].T)

    def marginalise_oldest(self) -> None:
        """Fold the oldest pose and its landmarks into the prior, by the Schur complement."""
        leaving = self._whiteners[:, 0, 0, 0] > 0
        matrix, vector, _, _ = self._equations(leaving)
        gain = np.linalg.solve(matrix[:6, :6] + _DAMPING * np.eye(6), matrix[:6, 12:]).T
        self._prior_matrix = matrix[12:, 12:] - gain @ matrix[:6, 12:]
        self._prior_vector = vector[12:] - gain @ vector[:6]
        self._prior_poses = poses.invert(self.path[1]) @ self.path[2:]
        self.path = self.path[1:]
        staying = ~leaving
        self.ids, self._anchors = self.ids[staying], self._anchors[staying]
        self._landmarks = self._landmarks[staying]
        self._views = np.ascontiguousarray(self._views[staying, 1:])
        self._whiteners = np.ascontiguousarray(self._whiteners[staying, 1:])

    def _equations(self, chosen: Array | slice) -> tuple[Array, Array, Array, Array]:
        """Of the chosen landmarks and the prior."""
        landmarks = self._anchors, self._landmarks, self._views, self._whiteners
        matrix, vector, gains, errors = window_equations(
            self._lens, self.path, *(values[chosen] for values in landmarks)
        )
        if count := len(self._prior_poses):
            relative = poses.invert(self.path[0]) @ self.path[1 : count + 1]
            moved = poses.to_motion(poses.invert(self._prior_poses) @ relative).ravel()
            jacobian = np.eye(6 * count, len(vector), 6)
            jacobian[:, :6] = -np.vstack([poses.adjoint(pose) for pose in poses.invert(relative)])
            matrix += jacobian.T @ self._prior_matrix @ jacobian
            vector += jacobian.T @ (self._prior_vector - self._prior_matrix @ moved)
        return matrix, vector, gains, errors


def _whiteners(covariances: Array) -> Array:
    return np.linalg.inv(np.linalg.cholesky(covariances))
