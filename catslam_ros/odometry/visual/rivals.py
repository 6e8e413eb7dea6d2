"""Decides which motion is the camera's when the corners hold more than one.

Corners are compared with the keyframe, in units of their own noise, since a person who keeps pace
with the robot differs from the scene by less than a pixel from one frame to the next.
"""

from typing import NamedTuple

import numpy as np
from numba import b1, f8

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.edge import squared_distance
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import MIN_CORNERS, Corners
from catslam_ros.odometry.visual.reprojection import apply_step, landmarks_of, linearise
from catslam_ros.runtime.kernels import njit

_AGREES_CHI2, _MOVED_CHI2 = 7.8, 16.3
"""Of a corner's three residuals: their 95% and 99.9% points."""
_CALM_CHI2 = 0.15
"""The lower quartile in a sharp image. It is small, as a corner's sigma also covers drift."""
_MAX_MISFIT = 16.0
_PLAUSIBLE_CHI2 = 22.5
"""Of a pose's six residuals: their 99.9% point."""
_ROUGH = np.diag([0.005] * 3 + [0.002] * 3) ** 2
"""The error of a pose from a few corners, in metres and radians."""
_MIN_BACKERS = MIN_CORNERS // 2
"""Fewer corners can back a motion that another sensor gave, since they need not determine it."""
_MIN_TRUSTED_SHARE = 0.25
"""A motion with more of its corners on known movers is theirs."""
_WIDER = 1.5
"""The scene reaches at least this much further than a mover does."""
_FAR_WIDER = 4.0
"""For a rival that breaks with the last velocity. The view through a window reaches far too, and
shows no parallax, since its depth is the pane's."""
_CLOSE = np.array([0.5, 0.25, 0.25])
_NARROW = np.array([2.0, 1.0, 1.0])
_WIDE = np.array([100.0, 30.0, 10.0, 3.0, 1.0])
"""The widths of the robust cost in each iteration, as multiples of `_AGREES_CHI2`."""


class Guess(NamedTuple):
    """The predicted pose of the camera relative to the keyframe."""

    pose: Pose
    covariance: Array | None
    """None if no other sensor measured it."""

    def surprise(self, pose: Pose) -> float:
        """The chi-square of a pose that the corners show."""
        if self.covariance is None:
            return np.inf
        error = poses.to_motion(poses.invert(self.pose) @ pose)
        return squared_distance(error, self.covariance + _ROUGH)

    def allows(self, pose: Pose) -> bool:
        """The last velocity allows a move that is more like its own than unlike it."""
        if self.covariance is None:
            return 2 * poses.distance_m(poses.invert(self.pose) @ pose) < poses.distance_m(pose)
        return self.surprise(pose) < _PLAUSIBLE_CHI2


class Verdict(NamedTuple):
    """The camera's pose relative to the keyframe, and the corners that do not fit it."""

    pose: Pose | None
    """None if the corners show no motion that can be believed."""
    moved: Array
    is_contested: bool
    """Whether there was more than one motion to choose from."""
    is_upset: bool = False
    """Whether a rival won."""


class _Fit(NamedTuple):
    pose: Pose
    errors: Array
    """Each corner's chi-square."""

    def backing(self, other: "_Fit") -> Array:
        """For each corner that fits this pose: by how much it prefers it, up to 1."""
        gains = (np.minimum(other.errors, _AGREES_CHI2) - self.errors) / _AGREES_CHI2
        return np.where(self.errors < _AGREES_CHI2, gains, 0.0)


class Rivals:
    """The motions that the same corners show between the keyframe and now."""

    def __init__(
        self, camera: StereoCamera, then: Corners, now: Corners, doubted: Array, guess: Guess
    ) -> None:
        """Corners that are `doubted` are thought to be on a mover."""
        self._camera = camera
        self._now = now
        self._voters = ~doubted
        self._guess = guess
        self.misfit = 1.0
        """The corners' variance as a multiple of a sharp image's, once they are judged."""
        landmarks = landmarks_of(camera.lens, then.views)
        self._corners = camera.lens, landmarks, then.covariances, now.views, now.covariances

    def judge(self, start: Pose, is_proven: Array) -> Verdict:
        """Try the motion that most corners share, which is near `start`, against its rivals.

        A corner `is_proven` if it has agreed with the scene before.
        """
        guess = self._guess
        voters = self._voters
        fits = [self._fit(voters, start, _NARROW)]
        seed = self._background(fits[0].pose) if guess.covariance is None else guess.pose
        fits.append(self._fit(voters, seed, _CLOSE))
        # Blur and rolling shutters make all the corners noisier than their patches tell.
        quartile = min(_quantile(fit.errors[voters], 0.25) for fit in fits)
        self.misfit = min(max(quartile / _CALM_CHI2, 1.0), _MAX_MISFIT)
        first, *rivals = (_Fit(pose, errors / self.misfit) for pose, errors in fits)
        best = first
        if np.count_nonzero(dissent := best.errors > _MOVED_CHI2) >= _MIN_BACKERS:
            rivals.append(self._fit(dissent, guess.pose, _WIDE))
            if guess.covariance is not None:
                rivals.append(self._fit(dissent, guess.pose, _CLOSE))
        is_contested = False
        for rival in rivals:
            is_plausible = guess.surprise(rival.pose) < _PLAUSIBLE_CHI2
            if rival.backing(best).sum() >= (_MIN_BACKERS if is_plausible else MIN_CORNERS):
                is_contested = True
                best = rival if self._beats(rival, best) else best
        if steady := self._steady(best, voters & is_proven):
            best, is_contested = steady, True
        backers = voters[best.errors < _AGREES_CHI2]
        is_movers = np.count_nonzero(backers) < _MIN_TRUSTED_SHARE * len(backers)
        if is_movers and best is first and not guess.allows(best.pose):
            return self.by_guess()
        return Verdict(best.pose, best.errors > _MOVED_CHI2, is_contested, best is not first)

    def by_guess(self) -> Verdict:
        """For when the scene is hidden: which of the doubted corners still move."""
        if self._guess.covariance is None:
            return Verdict(None, np.zeros_like(self._voters), True)
        errors = self._fit(self._voters, self._guess.pose, np.empty(0)).errors
        return Verdict(None, ~self._voters & (errors > _MOVED_CHI2), True)

    def _background(self, start: Pose) -> Pose:
        """The motion of the furthest corners, since movers and floors are in front of the scene."""
        disparities = self._now.views[:, 2]
        is_far = disparities <= _quantile(disparities[self._voters], 1 / 3)
        return self._fit(self._voters & is_far, start, _WIDE[2:]).pose

    def _steady(self, best: _Fit, proven: Array) -> _Fit | None:
        """The predicted motion, if only new corners speak against it.

        A slide and a turn together can explain both a distant wall and a person who crosses.
        """
        if not _MIN_BACKERS <= np.count_nonzero(proven) <= len(proven) - _MIN_BACKERS:
            return None
        steady = self._fit(proven, self._guess.pose, _CLOSE)
        against = best.backing(steady)
        fits = np.count_nonzero(steady.errors[proven] < _AGREES_CHI2) >= _MIN_BACKERS
        return steady if fits and against[proven].sum() < 1 < against.sum() / _MIN_BACKERS else None

    def _beats(self, rival: _Fit, best: _Fit) -> bool:
        """The guess decides if it suits either. If not, the scene is what reaches further."""
        backing = rival.backing(best)
        is_abrupt = self._guess.allows(best.pose) and not self._guess.allows(rival.pose)
        factor = _FAR_WIDER if is_abrupt else _WIDER
        is_wider = backing.sum() >= MIN_CORNERS and (
            self._reach_m(backing) > factor * self._reach_m(best.backing(rival))
        )
        theirs, ours = map(self._guess.surprise, (rival.pose, best.pose))
        if min(theirs, ours) > _PLAUSIBLE_CHI2:
            return bool(is_wider)
        return theirs < ours and bool(is_wider or backing[self._voters].sum() >= _MIN_BACKERS)

    def _reach_m(self, backing: Array) -> float:
        """The typical distance from their centre of the corners that clearly back a pose."""
        if not len(points := self._now.points(self._camera)[backing > 1 / _AGREES_CHI2]):
            return 0.0
        return _quantile(np.linalg.norm(points - np.median(points, axis=0), axis=1), 0.5)

    def _fit(self, voters: Array, start: Pose, widths: Array) -> _Fit:
        pose, errors = _fit(*self._corners, voters, start, self.misfit * widths)
        return _Fit(pose, errors / self.misfit)


def _quantile(values: Array, share: float) -> float:
    return float(np.sort(values)[int(share * len(values))]) if len(values) else 0.0


_2D, _3D = f8[:, ::1], f8[:, :, ::1]


@njit(
    (f8[::1], _2D, _3D, _2D, _3D, b1[::1], _2D, f8[::1]),
    cache=True,
    fastmath=True,
    error_model="numpy",
)
def _fit(
    lens: Array,
    landmarks: Array,
    old_covariances: Array,
    views: Array,
    covariances: Array,
    voters: Array,
    start: Pose,
    widths: Array,
) -> tuple[Pose, Array]:
    """The nearest pose that suits the voters, by Geman-McClure, and every corner's chi-square."""
    pose = start.copy()
    errors = np.empty(len(views))
    rows, origin = np.empty((3, 10)), np.eye(4)
    for iteration in range(len(widths) + 1):
        system = np.eye(6, 10)
        for index in range(len(views)):
            if iteration < len(widths) and not voters[index]:
                continue
            linearise(lens, pose, origin, landmarks[index], views[index], rows)
            old, new = old_covariances[index], covariances[index]
            # Whiten by Cholesky's factor. The landmark's own error of depth shows as parallax.
            depth = old[2, 2] / (lens[0] * lens[4]) ** 2
            x, y, d = rows[0, 8], rows[1, 8], rows[2, 8]
            xx = np.sqrt(old[0, 0] + new[0, 0] + depth * x * x)
            yx, dx = (old[0, 1] + new[0, 1] + depth * x * y) / xx, depth * x * d / xx
            yy = np.sqrt(old[1, 1] + new[1, 1] + depth * y * y - yx * yx)
            dy = (depth * y * d - dx * yx) / yy
            dd = np.sqrt(max(depth * d * d - dx * dx - dy * dy, 0) + new[2, 2])
            for j in range(10):
                rows[0, j] /= xx
                rows[1, j] = (rows[1, j] - yx * rows[0, j]) / yy
                rows[2, j] = (rows[2, j] - dx * rows[0, j] - dy * rows[1, j]) / dd
            errors[index] = rows[0, 9] ** 2 + rows[1, 9] ** 2 + rows[2, 9] ** 2
            if iteration < len(widths):
                weight = 1 / (1 + errors[index] / (widths[iteration] * _AGREES_CHI2)) ** 2
                for i in range(6):
                    a, b, c = weight * rows[0, i], weight * rows[1, i], weight * rows[2, i]
                    for j in range(10):
                        system[i, j] += a * rows[0, j] + b * rows[1, j] + c * rows[2, j]
        if iteration < len(widths):
            apply_step(pose, np.linalg.solve(system[:, :6], system[:, 9]))
    return pose, errors
