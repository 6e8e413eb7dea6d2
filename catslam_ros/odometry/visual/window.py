"""The sliding-window filter (Newman et al. 2009, section 2.2).

The oldest pose is marginalised together with the landmarks that it saw. The prior that they leave
then holds no landmark, so landmarks stay independent of each other, which keeps a step cheap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.visual.corners import UNMEASURED_PX2
from catslam_ros.odometry.visual.reprojection import (
    add_link,
    add_prior,
    landmarks_of,
    window_equations,
)

_ITERATIONS = 2
_OUTLIER = 3.0
"""In standard deviations."""
_DAMPING = 1e-3
"""Keeps the equations solvable if a pose loses all of its views."""
_BIAS_PX = 0.3
_BIAS_WALK_PX = 0.002
"""Per keyframe. Rigs warm up and flex."""


class Link(NamedTuple):
    """A measurement of a pose relative to the one before it in the window."""

    previous_from_pose: Pose
    information: Array
    """6x6, and possibly singular."""


class Window:
    """A sliding-window bundle adjustment of camera poses, landmarks and the disparity bias.

    The oldest pose is held fixed.
    """

    def __init__(self, lens: Array, odom_from_camera: Pose, has_depth: bool = False) -> None:
        """Depth has no toe-in to give it a bias, but can be wrong where the image is right."""
        bias_share = 1e-2 if has_depth else 1.0
        self._disparity_width = 1.0 if has_depth else 1e9
        self.path = odom_from_camera[None].copy()
        self.ids = np.empty(0, int)
        self.bias_px = 0.0
        self._lens = lens
        self._walk_px = bias_share * _BIAS_WALK_PX
        self._links: list[Sequence[Link]] = []
        """Of each pose but the oldest."""
        self._hosts = np.empty((0, 4, 4))
        self._landmarks = np.empty((0, 3))
        self._views = np.empty((0, 1, 3))
        self._whiteners = np.empty((0, 1, 3, 3))
        # The prior is on poses relative to the oldest, so that no linearisation point gives it
        # spurious information about the window's absolute pose.
        self._prior_poses = np.empty((0, 4, 4))
        self._prior_bias_px = 0.0
        self._prior_matrix = np.array([[(bias_share * _BIAS_PX) ** -2]])
        self._prior_vector = np.zeros(1)

    def add_landmarks(self, ids: Array, views: Array, covariances: Array) -> None:
        """Start landmarks at the newest pose. Their ids must rise, above all before."""
        all_views = np.zeros((len(ids), len(self.path), 3))
        whiteners = np.zeros((len(ids), len(self.path), 3, 3))
        all_views[:, -1], whiteners[:, -1] = views, _whiteners(covariances)
        # A disparity that is only assumed is taken to be right within its own size.
        assumed = covariances[:, 2, 2] >= UNMEASURED_PX2
        whiteners[assumed, -1, 2, 2] = 1 / views[assumed, 2]
        self.ids = np.concatenate([self.ids, ids])
        self._hosts = np.concatenate([self._hosts, np.tile(self.path[-1], (len(ids), 1, 1))])
        self._landmarks = np.concatenate([self._landmarks, landmarks_of(self._lens, views)])
        self._views = np.concatenate([self._views, all_views])
        self._whiteners = np.concatenate([self._whiteners, whiteners])

    def add_pose(
        self, guess: Pose, ids: Array, views: Array, covariances: Array, links: Sequence[Link] = ()
    ) -> None:
        """Add a pose with its views of known landmarks."""
        self._links.append(links)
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
        self._links = self._links[:-1]
        self._views, self._whiteners = self._views[:, :-1].copy(), self._whiteners[:, :-1].copy()

    def solve(self) -> tuple[Array, Array]:
        """Returns the ids that the newest pose agrees with, and the covariance of the last step."""
        for _ in range(_ITERATIONS):
            matrix, vector, gains, errors = self._equations(slice(None), self._links)
            matrix = matrix[6:, 6:] + _DAMPING * np.eye(len(matrix) - 6)
            steps = np.concatenate([np.zeros(6), np.linalg.solve(matrix, vector[6:])])
            self.path = self.path @ poses.from_motion(steps[:-1].reshape(-1, 6))
            self.bias_px += steps[-1]
            changes = gains.reshape(-1, len(steps) + 1) @ np.append(-steps, 1)
            self._landmarks += changes.reshape(-1, 3)
        # Drop all of an outlier's views: a sliding corner, as on an outline, was wrong earlier too.
        self._whiteners[errors.max(axis=1, initial=0) > _OUTLIER] = 0
        seen = self._whiteners[:, -1, 0, 0] > 0
        jacobian = np.zeros((6, len(steps)))
        jacobian[:, -13:-7] = -poses.adjoint(poses.invert(self.path[-1]) @ self.path[-2])
        jacobian[:, -7:-1] = np.eye(6)
        return self.ids[seen], jacobian[:, 6:] @ np.linalg.solve(matrix, jacobian[:, 6:].T)

    def disparities(self, ids: Array) -> Array:
        """What the newest pose should see of these landmarks."""
        rows = np.searchsorted(self.ids, ids)
        depth_rows = poses.invert(self.path[-1])[2] @ self._hosts[rows]
        x, y, nearness = self._landmarks[rows].T
        depths = depth_rows[:, 0] * x + depth_rows[:, 1] * y + depth_rows[:, 2]
        depths += depth_rows[:, 3] * nearness
        return np.asarray(self._lens[0] * self._lens[4] * nearness / np.maximum(depths, 1e-3))

    def marginalise_oldest(self) -> None:
        """Fold the oldest pose and its landmarks into the prior, by the Schur complement."""
        leaving = self._whiteners[:, 0, 0, 0] > 0
        matrix, vector, _, _ = self._equations(leaving, self._links[:1])
        # Leaving out the next pose's rows and columns makes it the one that is held fixed.
        gain = np.linalg.solve(matrix[:6, :6] + _DAMPING * np.eye(6), matrix[:6, 12:]).T
        matrix, vector = matrix[12:, 12:] - gain @ matrix[:6, 12:], vector[12:] - gain @ vector[:6]
        # The bias's random walk, in information form.
        gain = matrix[-1] / (matrix[-1, -1] + self._walk_px**-2)
        matrix = matrix - np.outer(gain, matrix[-1])
        self._prior_vector = vector - gain * vector[-1]
        self._prior_matrix = (matrix + matrix.T) / 2
        self._prior_poses = poses.invert(self.path[1]) @ self.path[2:]
        self._prior_bias_px = self.bias_px
        self.path = self.path[1:]
        self._links = self._links[1:]
        staying = ~leaving & self._whiteners[:, :, 0, 0].any(axis=1)
        self.ids = self.ids[staying]
        self._hosts = self._hosts[staying]
        self._landmarks = self._landmarks[staying]
        self._views = np.ascontiguousarray(self._views[staying, 1:])
        self._whiteners = np.ascontiguousarray(self._whiteners[staying, 1:])

    def _equations(
        self, chosen: Array | slice, links: list[Sequence[Link]]
    ) -> tuple[Array, Array, Array, Array]:
        """Of the chosen landmarks, the links of the first poses, and the prior."""
        landmarks = self._hosts, self._landmarks, self._views, self._whiteners
        cameras = self._lens, self._disparity_width, self.path, self.bias_px
        matrix, vector, gains, errors = window_equations(*cameras, *(v[chosen] for v in landmarks))
        prior = self._prior_matrix, self._prior_vector, self._prior_poses
        add_prior(self.path, *prior, self.bias_px - self._prior_bias_px, matrix, vector)
        for index, own in enumerate(links):
            for link in own:
                add_link(self.path, index, *link, matrix, vector)
        return matrix, vector, gains, errors


def _whiteners(covariances: Array) -> Array:
    """The inverse of each Cholesky factor, given that disparity is independent of x and y."""
    xx, xy, yy, dd = covariances[:, [0, 0, 1, 2], [0, 1, 1, 2]].T
    whiteners = np.zeros_like(covariances)
    whiteners[:, [0, 1, 2], [0, 1, 2]] = np.column_stack([xx, yy - xy**2 / xx, dd]) ** -0.5
    whiteners[:, 1, 0] = -xy / xx * whiteners[:, 1, 1]
    return whiteners
