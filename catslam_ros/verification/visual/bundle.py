"""Bundle adjustment of a few views around a reference keyframe, which is view 0 and stays fixed.

A landmark is an inverse depth along one of the reference's rays, so distant ones are as well
behaved as near ones: they fix the rotation and say nothing of the translation.
"""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.runtime.kernels import njit
from catslam_ros.verification.visual.rays import Rays

NOISE_PX = 0.8
"""Of a match along each axis: the errors of both images together."""
ERROR_CORRELATION = 0.1
"""Between two features' errors. What lens, blur and viewpoint do to all of them does not average
out, so n features have 1 + (n - 1) times this the variance that independent ones would."""
INLIER_SIGMAS = 3.0
MAX_INVERSE_DEPTH = 20.0
DAMPING = 1e-3
"""Holds an inverse depth that no baseline measures. It is not a prior: hundreds of landmarks that
each lean toward infinity would outweigh the odometry, which alone gives the scale."""


@njit(
    "void(f8[:, :, ::1], f8[:, ::1], f8[::1], i8[:, ::1], f8[:, ::1], f8[::1], f8[::1], f8,"
    " f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1])",
    cache=True,
    fastmath=True,
)
def _normal_equations(
    views: Array,
    bearings: Array,
    inverse_depths: Array,
    links: Array,
    rays: Array,
    sigmas: Array,
    shares: Array,
    width: float,
    by_view: Array,
    mixed: Array,
    by_depth: Array,
    errors: Array,
) -> None:
    """Fill the normal equations under a Cauchy loss, and the errors in sigmas.

    The last column of `by_view` and of `by_depth` is the gradient. `shares` discounts each
    observation for the errors that it has in common with others.
    """
    offset, arm, seen = np.empty(3), np.empty(3), np.empty(3)
    jacobian = np.empty((3, 8))  # Translation, rotation, inverse depth, and the residual.
    for row in range(len(links)):
        view, landmark = links[row]
        pose = views[view]
        rho = inverse_depths[landmark]
        norm = 0.0
        for i in range(3):
            offset[i], arm[i] = 0.0, 0.0
            for j in range(3):
                offset[i] += pose[j, i] * (bearings[landmark, j] - pose[j, 3])
                arm[i] += pose[j, i] * bearings[landmark, 3 + j]
            arm[i] += rho * offset[i]
            seen[i] = arm[i] - rho * rays[row, i]
            norm += seen[i] ** 2
        norm = np.sqrt(norm) + 1e-12
        jacobian[:] = 0.0
        for i in range(3):
            seen[i] /= norm
            jacobian[i, i], jacobian[i, 6] = -rho, offset[i] - rays[row, i]
            jacobian[i, 3 + (i + 1) % 3] = -arm[(i + 2) % 3]
            jacobian[i, 3 + (i + 2) % 3] = arm[(i + 1) % 3]
        for column in range(7):
            along = 0.0
            for i in range(3):
                along += seen[i] * jacobian[i, column]
            for i in range(3):
                jacobian[i, column] = (jacobian[i, column] - along * seen[i]) / norm
        squared = 0.0
        for i in range(3):
            jacobian[i, 7] = seen[i] - rays[row, 3 + i]
            squared += (jacobian[i, 7] / sigmas[row]) ** 2
        errors[row] = np.sqrt(squared)
        weight = shares[row] / (1 + squared / width**2) / sigmas[row] ** 2
        for i in range(3):
            for a in range(6):
                weighted = weight * jacobian[i, a]
                for b in range(6):
                    by_view[6 * view + a, b] += weighted * jacobian[i, b]
                by_view[6 * view + a, 6] += weighted * jacobian[i, 7]
                mixed[landmark, 6 * view + a] += weighted * jacobian[i, 6]
            by_depth[landmark, 0] += weight * jacobian[i, 6] ** 2
            by_depth[landmark, 1] += weight * jacobian[i, 6] * jacobian[i, 7]


class Bundle:
    """A small bundle adjustment problem with inverse-depth landmarks.

    Poses are `reference_from_view`. An observation is a row that links one view to one landmark.
    """

    def __init__(self, reference: Rays) -> None:
        self._bearings = np.hstack([reference.origins, reference.directions])
        self.inverse_depths = np.zeros(len(self._bearings))
        self._baselines_m = np.zeros(len(self._bearings))
        self.views = np.eye(4)[None]
        self._priors: list[tuple[int, Pose, Array]] = []
        self._links = np.zeros((0, 2), np.int64)
        self._rays = np.zeros((0, 6))
        self._sigmas = np.zeros(0)

    def add_view(self, pose: Pose, covariance: Array, parent: int = 0) -> int:
        """Add a view that is believed to lie at `pose` from `parent`, and return its number."""
        self.views = np.concatenate([self.views, [self.views[parent] @ pose]])
        self._priors.append((parent, poses.invert(pose), np.linalg.inv(covariance)))
        return len(self.views) - 1

    def add_observations(
        self, view: int, landmarks: Array, rays: Rays, noise_px: float = NOISE_PX
    ) -> None:
        links = np.column_stack([np.full(len(landmarks), view), landmarks])
        self._links = np.vstack([self._links, links])
        self._rays = np.vstack([self._rays, np.hstack([rays.origins, rays.directions])])
        self._sigmas = np.r_[self._sigmas, np.full(len(landmarks), noise_px * rays.pixel_rad)]

    def fits(self, pose: Pose, landmarks: Array, rays: Rays, tolerance_rad: float) -> Array:
        """Which of the rays from `pose` pass their landmark, if that may be at any depth."""
        return np.asarray(self._triangulate(pose, landmarks, rays)[2] > np.cos(tolerance_rad))

    def add_plausible(self, view: int, landmarks: Array, rays: Rays, tolerance_rad: float) -> None:
        """Add the observations that fit the view's pose, and start their depths from it.

        A landmark takes the depth from its widest baseline so far, until it has been adjusted.
        """
        rows = self.fits(self.views[view], landmarks, rays, tolerance_rad)
        landmarks, rays = landmarks[rows], rays[rows]
        inverse_depths, baselines_m, _ = self._triangulate(self.views[view], landmarks, rays)
        wider = baselines_m > self._baselines_m[landmarks]
        self.inverse_depths[landmarks[wider]] = inverse_depths[wider]
        self._baselines_m[landmarks[wider]] = baselines_m[wider]
        self.add_observations(view, landmarks, rays)

    def landmarks_of(self, view: int | None = None) -> Array:
        """The landmarks that one view sees, or that any does."""
        links = self._links if view is None else self._links[self._links[:, 0] == view]
        return np.flatnonzero(np.bincount(links[:, 1]))

    def count_seen_twice(self, view: int) -> int:
        """How many landmarks a view sees with two of its cameras."""
        return int(np.count_nonzero(np.bincount(self._links[self._links[:, 0] == view, 1]) > 1))

    def points(self, landmarks: Array, farthest_m: float) -> Array:
        depths = 1 / np.maximum(self.inverse_depths[landmarks, None], 1 / farthest_m)
        return np.asarray(self._bearings[landmarks, :3] + depths * self._bearings[landmarks, 3:])

    def adjust(self, widths: tuple[float, ...]) -> None:
        """Take a Gauss-Newton step at each width of the loss, in sigmas, then drop the outliers."""
        for width in widths:
            information, gradient, mixed, by_depth = self._reduce(width)
            step = -np.linalg.solve(information, gradient)
            self.views[1:] = self.views[1:] @ poses.from_motion(step.reshape(-1, 6))
            moved = self.inverse_depths - (by_depth[:, 1] + mixed @ step) / by_depth[:, 0]
            self.inverse_depths = np.clip(moved, 0.0, MAX_INVERSE_DEPTH)
        self._keep(self._linearise(INLIER_SIGMAS)[-1] < INLIER_SIGMAS)
        self._baselines_m[:] = 0.0
        self._baselines_m[self._links[:, 1]] = np.inf

    def covariance(self, view: int) -> Array:
        block = slice(6 * view - 6, 6 * view)
        return np.asarray(np.linalg.inv(self._reduce(INLIER_SIGMAS)[0])[block, block])

    def drop_most_influential(self, view: int, count: int) -> None:
        """Drop the landmarks with the most leverage: those whose bearing the pose predicts worst.

        Where the others leave the pose free, it can be turned until a false match fits.
        """
        landmarks = self.landmarks_of(view)
        points = poses.transform(poses.invert(self.views[view]), self.points(landmarks, 1e3))
        nearness = 1 / np.linalg.norm(points, axis=1)[:, None, None]
        across = np.cross(np.eye(3), points[:, None] * nearness)
        jacobians = np.concatenate([across @ across * nearness, across], axis=2)
        variances = np.einsum("nij,jk,nik->n", jacobians, self.covariance(view), jacobians)
        self._keep(~np.isin(self._links[:, 1], landmarks[np.argsort(-variances)[:count]]))

    def _keep(self, rows: Array) -> None:
        self._links = self._links[rows]
        self._rays = self._rays[rows]
        self._sigmas = self._sigmas[rows]

    def _triangulate(self, pose: Pose, landmarks: Array, rays: Rays) -> tuple[Array, Array, Array]:
        """Each ray's best inverse depth, its baseline across the ray, and its error's cosine."""
        centres, ahead = self._bearings[landmarks, :3], self._bearings[landmarks, 3:]
        seen = rays.directions @ pose[:3, :3].T
        # From the view, the landmark lies along `ahead + inverse depth * offset`.
        offsets = centres - poses.transform(pose, rays.origins)
        across = offsets - seen * np.sum(offsets * seen, axis=1, keepdims=True)
        baselines_m = np.linalg.norm(across, axis=1)
        fitted = -np.sum(ahead * across, axis=1) / (baselines_m**2 + 1e-12)
        fitted = np.clip(fitted, 0.0, MAX_INVERSE_DEPTH)
        arms = ahead + fitted[:, None] * offsets
        cosines = np.sum(arms * seen, axis=1) / (np.linalg.norm(arms, axis=1) + 1e-12)
        return fitted, baselines_m, cosines

    def _linearise(self, width: float) -> tuple[Array, Array, Array, Array]:
        seen_by = self._links[:, 0]
        shares = 1 / (1 + ERROR_CORRELATION * (np.bincount(seen_by)[seen_by] - 1))
        size = 6 * len(self.views)
        count = len(self._bearings)
        by_depth = np.zeros((count, 2))
        by_depth[:, 0] = DAMPING
        blocks = np.zeros((size, 7)), np.zeros((count, size)), by_depth, np.zeros(len(self._links))
        state = self.views, self._bearings, self.inverse_depths
        _normal_equations(*state, self._links, self._rays, self._sigmas, shares, width, *blocks)
        return blocks

    def _reduce(self, width: float) -> tuple[Array, Array, Array, Array]:
        """The normal equations of the free views, with the landmarks eliminated."""
        by_view, mixed, by_depth, _ = self._linearise(width)
        scaled = mixed.T / by_depth[:, 0]
        information = -scaled @ mixed
        gradient = by_view[:, 6] - scaled @ by_depth[:, 1]
        blocks = information.reshape(len(self.views), 6, len(self.views), 6)
        every = np.arange(len(self.views))
        blocks[every, :, every] += by_view[:, :6].reshape(-1, 6, 6)
        for view, (parent, expected, weight) in enumerate(self._priors, 1):
            step = poses.invert(self.views[parent]) @ self.views[view]
            jacobian = np.eye(6, len(gradient), 6 * view)
            jacobian[:, 6 * parent : 6 * parent + 6] = -poses.adjoint(poses.invert(step))
            weighted = jacobian.T @ weight
            information += weighted @ jacobian
            gradient += weighted @ poses.to_motion(expected @ step)
        return information[6:, 6:], gradient[6:], mixed[:, 6:], by_depth
