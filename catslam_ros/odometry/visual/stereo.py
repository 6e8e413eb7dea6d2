"""Metric 6-DoF odometry from a stereo or a depth camera (Newman et al. 2009, section 2)."""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from statistics import median
from typing import Literal, TypeAlias

import numpy as np

from catslam_ros.appearance import masks
from catslam_ros.appearance.static_mask import MEMORY_VIEWS, StaticMask
from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.config import OdometryConfig
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry import wheels
from catslam_ros.odometry.visual import stereo_noise
from catslam_ros.odometry.visual.carried import is_carried
from catslam_ros.odometry.visual.corners import Corners, Pair, detect
from catslam_ros.odometry.visual.depth_frame import DepthFrame
from catslam_ros.odometry.visual.depth_pair import DepthPair
from catslam_ros.odometry.visual.reprojection import lens_of
from catslam_ros.odometry.visual.stereo_motion import MIN_INLIERS, find_motion
from catslam_ros.odometry.visual.window import Link, Window

State: TypeAlias = Literal["tracking", "unscaled", "bridged", "lost"]
_Found: TypeAlias = tuple[Pose, Corners] | None

_KEYFRAME_FLOW_RAD, _DEPTH_KEYFRAME_FLOW_RAD = 0.02, 0.08
"""A hand-held depth camera sweeps quickly, and the window must span more than a moment."""
_USUAL_RANGE_M, _FARTHEST_M = 2.0, 20.0
"""Of a scene that has no depth: the first guess, and the furthest that later ones go."""
_MIN_DISPARITY_PX = 0.1
_KEYFRAME_SHARE = 0.7
_STILL_CHI2 = 22.5
"""Noise alone stays below this in 999 steps of 1,000."""
_COAST_S = 2.0
"""The time for which the last velocity is extrapolated after tracking is lost."""
_MEMORY_S = 0.5
"""After a longer loss, finding the old corners again would make the pose jump too far."""
_RESET_M = 0.5
"""Wheel odometry was reset if it jumps this far from the expected step, to near its origin."""


@dataclass(frozen=True, eq=False)
class StereoEstimate:
    """The result of stereo odometry for one frame."""

    odom_from_base: Pose
    step_covariance: Array
    """Of the previous base from this one. Steps may be compounded as if independent."""
    state: State
    inliers: int


@dataclass(eq=False)
class _Reference:
    """The tracking reference: the last usable pair, with its corners, pose and window."""

    pair: Pair
    corners: Corners
    odom_from_camera: Pose
    window: Window
    keyframe: Corners
    keyframe_pair: Pair


@dataclass(frozen=True, eq=False)
class _Solution:
    """What the window made of one frame. Covariances are of the step, in the base's axes."""

    odom_from_base: Pose
    covariance: Array
    corners: Corners
    keyframes: float
    """How many keyframes the step is worth."""
    prior: Array | None
    """The covariance of the predicted step, if the window was given that."""
    is_scaled: bool


class StereoTracker:
    """Sliding-window stereo visual odometry.

    `window` is the number of keyframes that are kept; 1 gives frame-to-frame odometry.
    """

    def __init__(
        self,
        camera: StereoCamera,
        seed: int,
        window: int = 6,
        wheel_noise: OdometryConfig | None = None,
        mask: StaticMask | None = None,
    ) -> None:
        if window < 1:
            raise CatslamError(f"the window is {window} keyframes long; give 1 or more")
        self._camera, self._length = camera, window
        self._wheel_noise = wheel_noise or OdometryConfig()
        self._rng = np.random.default_rng(seed)
        self._base_from_camera = camera.rectified.base_from_camera
        self._camera_from_base = poses.invert(self._base_from_camera)
        self._reference: _Reference | None = None
        self._has_depth = isinstance(camera, DepthCamera)
        flow_rad = _DEPTH_KEYFRAME_FLOW_RAD if self._has_depth else _KEYFRAME_FLOW_RAD
        self._keyframe_flow_px = flow_rad * camera.rectified.focal_px[0]
        self._scale_px = camera.rectified.focal_px[0] * camera.baseline_m
        """The disparity at one metre."""
        self._mask = mask or StaticMask()
        self._carried = deque([np.empty((0, 2))], maxlen=MEMORY_VIEWS)
        """For each recent keyframe, the pixels that proved to be on the robot's body."""
        self._next_id = 0
        self._stamp_ns: int | None = None
        self._raw: tuple[Image, ...] = ()
        self._wheels: Pose | None = None
        self._odom_from_base = np.eye(4)
        self._velocity = np.zeros(6)
        self._blind_s = 0.0
        self._coasted_covariance: Array = np.zeros((6, 6))  # since the reference

    def update(
        self, stamp_ns: int, left: Image, right: Array, wheels: Pose | None = None, lag_ns: int = 0
    ) -> StereoEstimate:
        """Take raw grey images, and another odometry's `odom_from_base` at the same instant.

        A depth camera's `right` is its depth, which was taken `lag_ns` after the image.
        """
        self._check(stamp_ns, left, right)
        # Drivers reuse buffers.
        raw = tuple(np.array(image, order="C") for image in (left, right)[: 2 - self._has_depth])
        first = self._stamp_ns is None
        elapsed_s = 0.0 if self._stamp_ns is None else (stamp_ns - self._stamp_ns) / 1e9
        wheel_step = self._wheel_step(wheels, elapsed_s)
        step = poses.from_motion(self._velocity * min(elapsed_s, _COAST_S))
        step = step if wheel_step is None else wheel_step
        frame: Pair | DepthFrame
        if isinstance(camera := self._camera, DepthCamera):
            lag_steps = lag_ns / 1e9 / elapsed_s if elapsed_s else 0.0
            frame = DepthFrame(camera, raw[0], right, self._mask.mask, step, lag_steps)
        else:
            frame = Pair(*camera.rectify(*raw))
        # Identical images mean a frozen camera, since sensor noise never repeats.
        frozen = any(map(np.array_equal, raw, self._raw))
        self._stamp_ns, self._raw = stamp_ns, raw

        on_wheels = wheel_step is not None
        estimate = None if frozen else self._track(frame, step, elapsed_s, on_wheels)
        if estimate is None:
            estimate = self._coast(step, elapsed_s, on_wheels)
            pair = frame if isinstance(frame, Pair) else frame.pair
            started = None if frozen else self._restart(pair, estimate.odom_from_base)
            if started and first:
                estimate = replace(estimate, state="tracking", inliers=len(started.corners))
        self._odom_from_base = estimate.odom_from_base.copy()
        return estimate

    def _check(self, stamp_ns: int, left: Image, right: Image) -> None:
        if self._stamp_ns is not None and stamp_ns <= self._stamp_ns:
            raise CatslamError(
                f"the stereo pair at {stamp_ns} ns is not after the last, at {self._stamp_ns} ns; "
                "give pairs in order of time"
            )
        for side, image in (("left", left), ("right", right))[: 2 - self._has_depth]:
            if image.ndim != 2 or image.dtype != np.uint8:
                raise CatslamError(
                    f"the {side} image is {image.dtype} of shape {image.shape}; "
                    "convert it to 8-bit grey"
                )

    def _wheel_step(self, wheels: Pose | None, elapsed_s: float) -> Pose | None:
        before = self._wheels
        self._wheels = wheels.copy() if wheels is not None and np.isfinite(wheels).all() else None
        if before is None or self._wheels is None:
            return None
        step = np.asarray(poses.invert(before) @ self._wheels)
        leap_m = np.linalg.norm(step[:3, 3] - self._velocity[:3] * elapsed_s)
        return None if leap_m > _RESET_M + 2 * poses.distance_m(self._wheels) else step

    def _track(
        self, frame: Pair | DepthFrame, step: Pose, elapsed_s: float, on_wheels: bool
    ) -> StereoEstimate | None:
        """`step` is the base's predicted motion."""
        if (last := self._reference) is None:
            return None
        predicted, window = self._odom_from_base @ step @ self._base_from_camera, last.window
        links, surface, prior = [], None, None
        if isinstance(frame, Pair):
            pair, found = frame, self._find(last, frame, predicted)
        else:
            found, surface = self._find_with_depth(last, frame, predicted)
            pair, inward = frame.pair, poses.adjoint(self._camera_from_base)
            prior = self._doubt(step, elapsed_s, elapsed_s, on_wheels) + self._coasted_covariance
            information = np.linalg.inv(inward @ prior @ inward.T)
            links = [Link(poses.invert(window.path[-1]) @ predicted, information)]
        if found is None:
            return None
        motion, corners = found
        pose = last.odom_from_camera @ motion
        # A Newton step towards the nearest rotation, or rounding would build up.
        pose[:3, :3] = pose[:3, :3] @ (3 * np.eye(3) - pose[:3, :3].T @ pose[:3, :3]) / 2
        links += [surface] if surface else []
        window.add_pose(pose, corners.ids, corners.views, corners.covariances, links)
        inliers, covariance = window.solve()
        if len(inliers) < MIN_INLIERS and not surface:
            window.drop_newest()
            return None
        corners = corners.among(inliers)
        if self._has_depth:  # The window knows the depths better than one image does.
            corners.views[:, 2] = window.disparities(corners.ids).clip(_MIN_DISPARITY_PX)
        keyframes = corners.flow_px(last.corners) / self._keyframe_flow_px if len(corners) else 1.0
        is_scaled = surface is not None or int(corners.is_measured.sum()) >= MIN_INLIERS
        self._advance(last, pair, corners)

        adjoint = poses.adjoint(self._base_from_camera)
        odom_from_base: Pose = last.odom_from_camera @ self._camera_from_base
        solved = _Solution(
            odom_from_base, adjoint @ covariance @ adjoint.T, corners, keyframes, prior, is_scaled
        )
        return self._estimate(solved, elapsed_s, on_wheels)

    def _find(
        self, last: _Reference, pair: Pair, odom_from_camera: Pose, is_sure: bool = False
    ) -> _Found:
        guess = poses.invert(last.odom_from_camera) @ odom_from_camera
        is_scene = partial(self._is_scene, last, guess)
        return find_motion(
            self._camera, last.corners, last.pair, pair, guess, self._rng, is_scene, is_sure
        )

    def _find_with_depth(
        self, last: _Reference, frame: DepthFrame, predicted: Pose
    ) -> tuple[_Found, Link | None]:
        """The direct alignment predicts the corners. If it fails, they give it a second start."""
        keyframe, odom_from_keyframe = last.keyframe_pair, last.window.path[-1]
        assert isinstance(keyframe, DepthPair)
        keyframe_from_odom = poses.invert(odom_from_keyframe)
        before = keyframe_from_odom @ self._odom_from_base @ self._base_from_camera
        aligned, found = frame.align(keyframe, keyframe_from_odom @ predicted, before), None
        if not (aligned and aligned.is_sure) and (found := self._find(last, frame.pair, predicted)):
            guess = keyframe_from_odom @ last.odom_from_camera @ found[0]
            aligned = frame.align(keyframe, guess, before)
        if aligned is None:
            return found, None
        pose = odom_from_keyframe @ aligned.before_from_after
        found = found or self._find(last, frame.pair, pose, is_sure=True)
        return found, Link(aligned.before_from_after, aligned.information)

    def _estimate(self, solved: _Solution, elapsed_s: float, on_wheels: bool) -> StereoEstimate:
        """Give the step its covariance, and keep its velocity."""
        odom_from_base, covariance, corners = (
            solved.odom_from_base,
            solved.covariance,
            solved.corners,
        )
        step = poses.invert(self._odom_from_base) @ odom_from_base
        change, has_corners = poses.to_motion(step), len(corners) >= MIN_INLIERS
        blind_s = self._blind_s + elapsed_s
        share = solved.keyframes if self._length > 1 else 1.0
        if self._coasted_covariance.any():
            # This step also corrects the coasting error, so it gives no velocity.
            covariance = covariance + self._coasted_covariance
        elif (
            has_corners
            and self._length > 1
            and change @ np.linalg.solve(covariance, change) < _STILL_CHI2
        ):
            # Slow motion is not lost: the window keeps it, and it shows once above the noise.
            odom_from_base, covariance = self._odom_from_base.copy(), stereo_noise.NO_STEP.copy()
            self._velocity = np.zeros(6)
        elif solved.prior is None:
            covariance = stereo_noise.tracked(self._camera, corners, step, covariance, share)
            self._velocity = change / elapsed_s
        else:
            doubt = self._doubt(step, blind_s, elapsed_s, on_wheels)
            range_m = self._scale_px / self._typical_disparity_px(corners.views)
            covariance = stereo_noise.with_depth(
                step, covariance, share, range_m, solved.prior, doubt
            )
            self._velocity = change / elapsed_s
            if not solved.is_scaled and not on_wheels:
                covariance += stereo_noise.unscaled(self._velocity, blind_s, elapsed_s)
            if not has_corners:  # Part of the velocity may be only the last one, handed on.
                self._velocity *= np.exp(-elapsed_s / _COAST_S)
        self._blind_s = 0.0 if has_corners and solved.is_scaled else blind_s
        self._coasted_covariance = np.zeros((6, 6))
        state: State = "tracking" if solved.is_scaled or on_wheels else "unscaled"
        return StereoEstimate(odom_from_base, covariance, state, len(corners))

    def _is_scene(self, last: _Reference, guess: Pose, now: Corners, then: Corners | None) -> Array:
        """Which corners do not move with the camera. Slow motion shows only since the keyframe."""
        then = last.keyframe.among(now.ids) if then is None else then
        carried = is_carried(self._camera, then, now, guess, self._rng)
        self._carried[-1] = np.vstack([self._carried[-1], now.pixels[carried]])
        return ~carried & masks.is_clear(self._mask.mask, now.pixels, last.pair.left.shape, 0)

    def _advance(self, last: _Reference, pair: Pair, corners: Corners) -> None:
        """Keep the newest pose if it is a keyframe. A still camera makes none, so cannot drift."""
        window = last.window
        last.pair, last.corners, last.odom_from_camera = pair, corners, window.path[-1]
        if _has_surface(pair) and not _has_surface(last.keyframe_pair):
            # The scale that was assumed meanwhile would fight the depth that is back.
            self._restart(pair, last.odom_from_camera @ self._camera_from_base)
            return
        if (
            self._length > 1
            and len(corners) > max(_KEYFRAME_SHARE * len(last.keyframe), 2 * MIN_INLIERS)
            and corners.flow_px(last.keyframe) < self._keyframe_flow_px
        ):
            window.drop_newest()
            return
        if len(window.path) > self._length:
            window.marginalise_oldest()
        kept, last.keyframe_pair = corners.among(window.ids), pair
        last.corners = last.keyframe = kept + self._new_landmarks(pair, kept.views, window)

    def _new_landmarks(self, pair: Pair, taken: Array, window: Window) -> Corners:
        """`taken` holds the views of those that are tracked already."""
        self._mask.update(pair.left, self._wheels)
        wanted = np.vstack([taken[:, :2], *self._carried]), self._next_id, self._mask.mask
        corners = detect(pair, *wanted)
        if isinstance(pair, DepthPair) and (self._wheels is None or _has_surface(pair)):
            with_depth = len(corners) + np.count_nonzero(pair.search(taken[:, :2]) > 0)
            if with_depth < 2 * MIN_INLIERS:
                assumed_px = self._typical_disparity_px(taken)
                corners = detect(replace(pair, assumed_px=assumed_px), *wanted)
        self._carried.append(np.empty((0, 2)))
        self._next_id = int(corners.ids.max(initial=self._next_id)) + 1
        window.add_landmarks(corners.ids, corners.views, corners.covariances)
        return corners

    def _typical_disparity_px(self, views: Array) -> float:
        typical_px = median(views[:, 2].tolist() or [self._scale_px / _USUAL_RANGE_M])
        return max(float(typical_px), self._scale_px / _FARTHEST_M)

    def _restart(self, pair: Pair, odom_from_base: Pose) -> _Reference | None:
        """Start afresh if the pair has enough corners, or has depth. If not, keep the old."""
        odom_from_camera = odom_from_base @ self._base_from_camera
        window = Window(lens_of(self._camera), odom_from_camera, self._has_depth)
        corners = self._new_landmarks(pair, np.empty((0, 3)), window)
        if len(corners) < 2 * MIN_INLIERS and not _has_surface(pair):
            return None
        self._reference = _Reference(pair, corners, odom_from_camera, window, corners, pair)
        self._coasted_covariance = np.zeros((6, 6))
        return self._reference

    def _doubt(self, step: Pose, blind_s: float, elapsed_s: float, on_wheels: bool) -> Array:
        """The covariance of a step that the images have not measured."""
        if on_wheels:
            covariance = wheels.step_covariance(step, self._wheel_noise)
            return np.asarray(covariance + stereo_noise.rocked(elapsed_s))
        return stereo_noise.coasted(self._velocity, blind_s, elapsed_s)

    def _coast(self, step: Pose, elapsed_s: float, on_wheels: bool) -> StereoEstimate:
        self._blind_s += elapsed_s
        covariance = self._doubt(step, self._blind_s, elapsed_s, on_wheels)
        if on_wheels:
            self._velocity = poses.to_motion(step) / elapsed_s
        else:
            self._velocity *= np.exp(-elapsed_s / _COAST_S)
        self._coasted_covariance += covariance
        if self._blind_s > _MEMORY_S:
            self._reference = None
        state: State = "bridged" if on_wheels else "lost"
        return StereoEstimate(self._odom_from_base @ step, covariance, state, 0)


def _has_surface(pair: Pair) -> bool:
    return isinstance(pair, DepthPair) and pair.surface.is_usable
