"""What a depth camera adds to corner tracking: direct alignment, and depth that is late or gone."""

from dataclasses import replace
from statistics import median

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual import direct, noise
from catslam_ros.odometry.visual.corners import MIN_CORNERS, Corners, Pair
from catslam_ros.odometry.visual.depth_pair import DepthPair
from catslam_ros.odometry.visual.rivals import Guess
from catslam_ros.odometry.visual.stereo_motion import Found
from catslam_ros.odometry.visual.stereo_tracker import Reference, Solution, StereoTracker, grey_copy
from catslam_ros.odometry.visual.window import Link
from catslam_ros.records.events import DepthFrame, PairFrame

_USUAL_RANGE_M, _FARTHEST_M = 2.0, 20.0
"""Of a scene that has no depth: the first guess, and the furthest that later ones go."""
_RETIME_PX = 1.0
_REACH_PX = 2.0
"""How far from its predicted place a corner is found without the pyramid."""
_STRAY_PX = 4.0
"""An alignment that is further from the corners' pose has followed a mover."""
_ALIGNMENT_WEIGHT = 4.0
"""Against the corners. Real, hand-held cameras drift more with less."""
_SCATTER_MEMORY = 0.8
"""Per keyframe. The scatter fades slowly, since two depth images may be wrong and yet agree."""
_INFLATION = 4.0


class DepthTracker(StereoTracker):
    """The tracker of a depth camera. The window also gets the predicted step, as a prior."""

    keyframe_flow_rad = 0.08
    """A hand-held depth camera sweeps quickly, and the window must span more than a moment."""
    has_depth = True
    _camera: DepthCamera
    _pair: DepthPair
    _misfit = 1.0

    def load(self, frame: PairFrame, step: Pose, elapsed_s: float) -> bool:
        """The depth is carried to the image's stamp by the expected step."""
        assert isinstance(frame, DepthFrame)
        camera = self._camera
        image = grey_copy("left", frame.left)
        self._resampled = camera.resample(frame.depth_m)
        self._lag_steps = frame.lag_ns / 1e9 / elapsed_s if elapsed_s else 0.0
        self._lag = poses.to_motion(camera.own_motion(step)) * self._lag_steps
        inverse = camera.register(self._resampled, poses.from_motion(self._lag))
        self._pair = DepthPair(camera.rectify_left(image), inverse, camera, self._mask.mask)
        return self._is_live([image])

    def track(
        self, odom_from_last: Pose, step: Pose, prior: Array, is_guided: bool
    ) -> Solution | None:
        if (last := self.reference) is None:
            return None
        predicted = odom_from_last @ step @ self._base_from_camera
        before = poses.invert(last.window.path[-1]) @ odom_from_last @ self._base_from_camera
        guess = self._guess(last, predicted, prior, is_guided)
        aligned, found = self._place(last, guess, before)
        found = self._judge(last, found, guess)
        self._misfit = found.misfit or self._misfit

        self._prior = prior + self.coasted
        inward = self._inward
        links = [Link(guess.pose, np.linalg.inv(inward @ self._prior @ inward.T))]
        if aligned and found.is_contested and found.support < MIN_CORNERS:
            aligned = None
        if aligned and not (
            (found.is_contested or self._is_crowded)
            and self._apart_px(aligned, self._pose(last, found)) > _STRAY_PX
        ):
            links.append(Link(aligned.before_from_after, _ALIGNMENT_WEIGHT * aligned.information))
        return self._solve(last, found, links, len(links) > 1)

    def _place(
        self, last: Reference, guess: Guess, before: Pose
    ) -> tuple[direct.Alignment | None, Found]:
        """The direct alignment predicts the corners. If it fails, they give it a second start."""
        odom_from_keyframe = last.window.path[-1]
        predicted = odom_from_keyframe @ guess.pose
        if self._is_crowded:
            # Direct alignment weighs all that it sees, so only the corners can tell the scene.
            found = self._find(last, predicted)
            if found.support >= MIN_CORNERS:
                return self._align(last, self._pose(last, found), before), found
            if guess.covariance is not None or self.movers.hold(last.corners.views).mean() > 0.5:
                return None, found
        aligned = self._align(last, guess.pose, before)
        is_sure = aligned is not None and aligned.is_sure
        # If it has followed a new mover, the scene is found only from where the guess puts it.
        is_guided = guess.covariance is not None
        if not (aligned and is_sure) or (
            is_guided and self._apart_px(aligned, guess.pose) > _REACH_PX
        ):
            found = self._find(last, predicted)
            if found.support >= MIN_CORNERS:
                return aligned if is_sure else self._align(
                    last, self._pose(last, found), before
                ), found
            if aligned is None:
                return None, found
        return aligned, self._find(last, odom_from_keyframe @ aligned.before_from_after, True)

    @staticmethod
    def _pose(last: Reference, found: Found) -> Pose:
        """Relative to the keyframe."""
        return np.asarray(poses.invert(last.window.path[-1]) @ last.odom_from_camera @ found.motion)

    def _apart_px(self, aligned: direct.Alignment, pose: Pose) -> float:
        return self._camera.shift_px(poses.invert(pose) @ aligned.before_from_after)

    def noise(
        self, solved: Solution, step: Array, change: Array, unseen: Array
    ) -> tuple[Array, Array]:
        """What the scene leaves free, as along a bare wall, has no information."""
        values, axes = np.linalg.eigh(np.linalg.inv(solved.covariance) - np.linalg.inv(self._prior))
        information = (axes * values.clip(0)) @ axes.T / (_INFLATION * solved.worth)
        range_m = self._camera.disparity_at_1m_px / self._typical_disparity_px(solved.corners.views)
        warped = noise.of_sweep(self._inward @ step, range_m)
        warped += noise.of_shutter(self._inward @ change, range_m, self._misfit)
        warped = self._outward @ warped @ self._outward.T
        covariance = np.linalg.inv(information + np.linalg.inv(unseen)) + warped
        # This adds `warped` to the inverse of the information, which may have no inverse.
        information = np.linalg.solve(np.eye(6) + information @ warped, information)
        return information, (covariance + covariance.T) / 2

    def _align(self, last: Reference, guess: Pose, before: Pose) -> direct.Alignment | None:
        """The frame's pose, if its depth then agrees with the keyframe's.

        That, the `guess` and the pose of the frame `before` are all relative to the keyframe.
        """
        keyframe = last.keyframe_pair
        assert isinstance(keyframe, DepthPair)
        found = direct.align(keyframe.dense, self._pair.dense, guess)
        if found and self._retime(poses.invert(before) @ found.before_from_after):
            guess = found.before_from_after
            found = direct.align(keyframe.dense, self._pair.dense, guess, is_near=True)
        if found is None:
            return None
        self._pair.scatter = max(found.scatter, _SCATTER_MEMORY * keyframe.scatter)
        return found if found.is_sure or found.shape_agrees else None

    def _retime(self, step: Pose) -> bool:
        """Carry the depth to the image's stamp by a measured step. False if that moves nothing."""
        if not self._lag_steps:
            return False
        lag = poses.to_motion(step) * self._lag_steps
        if self._camera.shift_px(poses.from_motion(lag - self._lag)) < _RETIME_PX:
            return False
        self._lag = lag
        inverse = self._camera.register(self._resampled, poses.from_motion(lag))
        self._pair = replace(self._pair, right=inverse)
        return True

    def _detect(self, pair: Pair, tracked_views: Array) -> Corners:
        """If too few corners have depth, the rest start at the typical depth."""
        corners = super()._detect(pair, tracked_views)
        if self.odom_from_wheels is None or pair.has_dense_depth:
            with_depth = len(corners) + np.count_nonzero(pair.search(tracked_views[:, :2]) > 0)
            if with_depth < 2 * MIN_CORNERS:
                assumed = replace(self._pair, assumed_px=self._typical_disparity_px(tracked_views))
                corners = super()._detect(assumed, tracked_views)
        return corners

    def _typical_disparity_px(self, views: Array) -> float:
        at_1m_px = self._camera.disparity_at_1m_px
        typical_px = median(views[:, 2].tolist() or [at_1m_px / _USUAL_RANGE_M])
        return max(float(typical_px), at_1m_px / _FARTHEST_M)


def tracker_for(camera: StereoCamera) -> type[StereoTracker]:
    return DepthTracker if isinstance(camera, DepthCamera) else StereoTracker
