"""Metric 6-DoF odometry from a stereo camera (Newman et al. 2009, section 2)."""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from catslam_ros.appearance import masks
from catslam_ros.appearance.static_mask import MEMORY_VIEWS, StaticMask
from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.config import OdometryConfig
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry import wheels
from catslam_ros.odometry.visual import stereo_noise
from catslam_ros.odometry.visual.carried import is_carried
from catslam_ros.odometry.visual.corners import Corners, Pair, detect
from catslam_ros.odometry.visual.reprojection import lens_of
from catslam_ros.odometry.visual.stereo_motion import MIN_INLIERS, find_motion
from catslam_ros.odometry.visual.window import Window

_KEYFRAME_FLOW_RAD = 0.02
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
    state: Literal["tracking", "bridged", "lost"]
    inliers: int


@dataclass(eq=False)
class _Reference:
    """The tracking reference: the last usable pair, with its corners, pose and window."""

    pair: Pair
    corners: Corners
    odom_from_camera: Pose
    window: Window
    keyframe: Corners


class StereoOdometry:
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
        self._keyframe_flow_px = _KEYFRAME_FLOW_RAD * camera.rectified.focal_px[0]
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
        self, stamp_ns: int, left: Image, right: Image, wheels: Pose | None = None
    ) -> StereoEstimate:
        """Take raw grey images, and another odometry's `odom_from_base` at the same instant."""
        self._check(stamp_ns, left, right)
        left, right = np.array(left, order="C"), np.array(right, order="C")  # drivers reuse buffers
        pair = Pair(*self._camera.rectify(left, right))
        first = self._stamp_ns is None
        elapsed_s = 0.0 if self._stamp_ns is None else (stamp_ns - self._stamp_ns) / 1e9
        # Identical images mean a frozen camera, since sensor noise never repeats.
        frozen = any(map(np.array_equal, (left, right), self._raw))
        self._stamp_ns, self._raw = stamp_ns, (left, right)

        wheel_step = self._wheel_step(wheels, elapsed_s)
        step = poses.from_motion(self._velocity * min(elapsed_s, _COAST_S))
        step = step if wheel_step is None else wheel_step
        predicted = self._odom_from_base @ step
        estimate = None if frozen else self._track(pair, predicted, elapsed_s)
        if estimate is None:
            estimate = self._coast(step, elapsed_s, wheel_step is not None)
            if not frozen and (count := self._restart(pair, predicted)) and first:
                estimate = replace(estimate, state="tracking", inliers=count)
        self._odom_from_base = estimate.odom_from_base.copy()
        return estimate

    def _check(self, stamp_ns: int, left: Image, right: Image) -> None:
        if self._stamp_ns is not None and stamp_ns <= self._stamp_ns:
            raise CatslamError(
                f"the stereo pair at {stamp_ns} ns is not after the last, at {self._stamp_ns} ns; "
                "give pairs in order of time"
            )
        for side, image in (("left", left), ("right", right)):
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

    def _track(self, pair: Pair, predicted: Pose, elapsed_s: float) -> StereoEstimate | None:
        if (last := self._reference) is None:
            return None
        guess = poses.invert(last.odom_from_camera) @ predicted @ self._base_from_camera
        is_scene = partial(self._is_scene, last, guess)
        found = find_motion(self._camera, last.corners, last.pair, pair, guess, self._rng, is_scene)
        if found is None:
            return None
        motion, corners = found
        window = last.window
        start = last.odom_from_camera @ motion
        # A Newton step towards the nearest rotation, or rounding would build up.
        start[:3, :3] = start[:3, :3] @ (3 * np.eye(3) - start[:3, :3].T @ start[:3, :3]) / 2
        window.add_pose(start, corners.ids, corners.views, corners.covariances)
        inliers, covariance = window.solve()
        if len(inliers) < MIN_INLIERS:
            window.drop_newest()
            return None
        corners = corners.among(inliers)
        keyframes = corners.flow_px(last.corners) / self._keyframe_flow_px
        self._advance(last, pair, corners)

        odom_from_base: Pose = last.odom_from_camera @ self._camera_from_base
        step = poses.invert(self._odom_from_base) @ odom_from_base
        adjoint = poses.adjoint(self._base_from_camera)
        covariance, change = np.asarray(adjoint @ covariance @ adjoint.T), poses.to_motion(step)
        if self._coasted_covariance.any():
            # This step also corrects the coasting error, so it gives no velocity.
            covariance += self._coasted_covariance
        elif self._length > 1 and change @ np.linalg.solve(covariance, change) < _STILL_CHI2:
            # Slow motion is not lost: the window keeps it, and it shows once above the noise.
            odom_from_base, covariance = self._odom_from_base.copy(), stereo_noise.NO_STEP.copy()
            self._velocity = np.zeros(6)
        else:
            share = keyframes if self._length > 1 else 1.0
            covariance = stereo_noise.tracked(self._camera, corners, step, covariance, share)
            self._velocity = change / elapsed_s
        self._blind_s, self._coasted_covariance = 0.0, np.zeros((6, 6))
        return StereoEstimate(odom_from_base, covariance, "tracking", len(inliers))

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
        if (
            self._length > 1
            and len(corners) > max(_KEYFRAME_SHARE * len(last.keyframe), 2 * MIN_INLIERS)
            and corners.flow_px(last.keyframe) < self._keyframe_flow_px
        ):
            window.drop_newest()
            return
        if len(window.path) > self._length:
            window.marginalise_oldest()
        kept = corners.among(window.ids)
        last.corners = last.keyframe = kept + self._new_landmarks(pair, kept.pixels, window)

    def _new_landmarks(self, pair: Pair, taken: Array, window: Window) -> Corners:
        self._mask.update(pair.left, self._wheels)
        corners = detect(pair, np.vstack([taken, *self._carried]), self._next_id, self._mask.mask)
        self._carried.append(np.empty((0, 2)))
        self._next_id = int(corners.ids.max(initial=self._next_id)) + 1
        window.add_landmarks(corners.ids, corners.views, corners.covariances)
        return corners

    def _restart(self, pair: Pair, odom_from_base: Pose) -> int:
        """Start afresh if the pair has enough corners, and count them. If not, keep the old."""
        odom_from_camera = odom_from_base @ self._base_from_camera
        window = Window(lens_of(self._camera), odom_from_camera)
        corners = self._new_landmarks(pair, np.empty((0, 2)), window)
        if len(corners) < 2 * MIN_INLIERS:
            return 0
        self._reference = _Reference(pair, corners, odom_from_camera, window, corners)
        self._coasted_covariance = np.zeros((6, 6))
        return len(corners)

    def _coast(self, step: Pose, elapsed_s: float, on_wheels: bool) -> StereoEstimate:
        self._blind_s += elapsed_s
        if on_wheels:
            covariance = wheels.step_covariance(step, self._wheel_noise)
            covariance += stereo_noise.rocked(elapsed_s)
            self._velocity = poses.to_motion(step) / elapsed_s
        else:
            covariance = stereo_noise.coasted(self._velocity, self._blind_s, elapsed_s)
            self._velocity *= np.exp(-elapsed_s / _COAST_S)
        self._coasted_covariance += covariance
        if self._blind_s > _MEMORY_S:
            self._reference = None
        state: Literal["bridged", "lost"] = "bridged" if on_wheels else "lost"
        return StereoEstimate(self._odom_from_base @ step, covariance, state, 0)
