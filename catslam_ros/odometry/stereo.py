"""Metric 6-DoF odometry from a stereo camera (Newman et al. 2009, section 2)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.config import OdometryConfig
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry import noise
from catslam_ros.odometry.corners import Corners, Pair, detect
from catslam_ros.odometry.reprojection import lens_of
from catslam_ros.odometry.stereo_motion import MIN_INLIERS, find_motion
from catslam_ros.odometry.window import Window

_KEYFRAME_FLOW_RAD = 0.02
_KEYFRAME_SHARE = 0.7
_INFLATION = 1.0
_COAST_S = 2.0
"""How long a velocity outlives the images that measured it."""
_SPEED_DOUBT = np.array([1.0, 1.0, 1.0, 0.5, 0.5, 0.5])
"""How wrong a coasting velocity may be after a second, in m/s and rad/s."""
_NO_STEP = 1e-12 * np.eye(6)


@dataclass(frozen=True, eq=False)
class StereoEstimate:
    odom_from_base: Pose
    step_covariance: Array
    """Of the previous base from this one. Steps may be compounded as if independent."""
    state: Literal["tracking", "bridged", "lost"]
    inliers: int


@dataclass(eq=False)
class _Reference:
    """The last pair that could be used, and what was made of it."""

    pair: Pair
    corners: Corners
    odom_from_camera: Pose
    window: Window
    keyframe: Corners


class StereoOdometry:
    """`window` is the number of keyframes that are kept; 1 gives frame-to-frame odometry."""

    def __init__(self, camera: StereoCamera, seed: int, window: int = 6) -> None:
        if window < 1:
            raise CatslamError(f"the window is {window} keyframes long; give 1 or more")
        self._camera, self._length = camera, window
        self._rng = np.random.default_rng(seed)
        self._base_from_camera = camera.rectified.base_from_camera
        self._camera_from_base = poses.invert(self._base_from_camera)
        self._reference: _Reference | None = None
        self._next_id = 0
        self._stamp_ns: int | None = None
        self._raw: tuple[Image, ...] = ()
        self._wheels: Pose | None = None
        self._odom_from_base = np.eye(4)
        self._velocity = np.zeros(6)
        self._blind_s, self._blind_covariance = 0.0, np.zeros((6, 6))

    def update(
        self, stamp_ns: int, left: Image, right: Image, wheels: Pose | None = None
    ) -> StereoEstimate:
        """Take raw grey images, and another odometry's `odom_from_base` at the same instant."""
        self._check(stamp_ns, left, right)
        left, right = np.array(left, order="C"), np.array(right, order="C")  # drivers reuse buffers
        pair = Pair(*self._camera.rectify(left, right))
        first = self._stamp_ns is None
        elapsed_s = 0.0 if self._stamp_ns is None else (stamp_ns - self._stamp_ns) / 1e9
        # A live sensor's noise never repeats.
        frozen = any(map(np.array_equal, (left, right), self._raw))
        self._stamp_ns, self._raw = stamp_ns, (left, right)

        wheel_step = self._wheel_step(wheels)
        step = poses.from_motion(self._velocity * elapsed_s) if wheel_step is None else wheel_step
        predicted = self._odom_from_base @ step
        if not frozen and (estimate := self._track(pair, predicted)):
            if not self._blind_s:
                step = poses.invert(self._odom_from_base) @ estimate.odom_from_base
                self._velocity = poses.to_motion(step) / elapsed_s
            self._blind_s, self._blind_covariance = 0.0, np.zeros((6, 6))
        else:
            estimate = self._coast(step, elapsed_s, wheel_step is not None)
            if not frozen and (count := self._restart(pair, predicted)) and first:
                estimate = StereoEstimate(predicted, _NO_STEP.copy(), "tracking", count)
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

    def _wheel_step(self, wheels: Pose | None) -> Pose | None:
        before = self._wheels
        self._wheels = wheels.copy() if wheels is not None and np.isfinite(wheels).all() else None
        if before is None or self._wheels is None:
            return None
        return np.asarray(poses.invert(before) @ self._wheels)

    def _track(self, pair: Pair, predicted: Pose) -> StereoEstimate | None:
        if (last := self._reference) is None:
            return None
        guess = poses.invert(last.odom_from_camera) @ predicted @ self._base_from_camera
        found = find_motion(self._camera, last.corners, last.pair, pair, guess, self._rng)
        if found is None:
            return None
        motion, corners = found
        window = last.window
        # Through a quaternion, or rounding would build up in the rotation.
        start = poses.from_xyz_quat(poses.to_xyz_quat(last.odom_from_camera @ motion))
        window.add_pose(start, corners.ids, corners.views, corners.covariances)
        inliers, covariance = window.solve()
        if len(inliers) < MIN_INLIERS:
            window.drop_newest()
            return None
        last.pair, last.odom_from_camera = pair, window.path[-1]
        last.corners = corners[np.isin(corners.ids, inliers)]
        if self._is_keyframe(last):
            if len(window.path) > self._length:
                window.marginalise_oldest()
            kept = last.corners[np.isin(last.corners.ids, window.ids)]
            last.corners = last.keyframe = kept + self._new_landmarks(pair, kept.pixels, window)
        else:
            window.drop_newest()
        adjoint = poses.adjoint(self._base_from_camera)
        # The first step after a loss also takes back the error of the coasting.
        covariance = _INFLATION * adjoint @ covariance @ adjoint.T + self._blind_covariance
        odom_from_base = last.odom_from_camera @ self._camera_from_base
        return StereoEstimate(odom_from_base, covariance, "tracking", len(inliers))

    def _is_keyframe(self, last: _Reference) -> bool:
        """A still camera makes none, so it keeps its landmarks and cannot drift."""
        if self._length == 1 or len(last.corners) < _KEYFRAME_SHARE * len(last.keyframe):
            return True
        then = last.keyframe.views[np.searchsorted(last.keyframe.ids, last.corners.ids)]
        flow_px = np.linalg.norm(last.corners.views - then, axis=1).mean()
        return bool(flow_px > _KEYFRAME_FLOW_RAD * self._camera.rectified.focal_px[0])

    def _new_landmarks(self, pair: Pair, taken: Array, window: Window) -> Corners:
        corners = detect(pair, taken, self._next_id)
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
        self._blind_s, self._blind_covariance = 0.0, np.zeros((6, 6))
        return len(corners)

    def _coast(self, step: Pose, elapsed_s: float, on_wheels: bool) -> StereoEstimate:
        before_s, self._blind_s = self._blind_s, self._blind_s + elapsed_s
        if on_wheels:
            covariance = noise.step_covariance(step, OdometryConfig())
            self._velocity = poses.to_motion(step) / elapsed_s
        else:
            # A wrong velocity stays wrong, so the variances must sum to a square of the time.
            covariance = np.diag(_SPEED_DOUBT**2) * (self._blind_s**2 - before_s**2) + _NO_STEP
            self._velocity *= np.exp(-elapsed_s / _COAST_S)
        self._blind_covariance = self._blind_covariance + covariance
        state: Literal["bridged", "lost"] = "bridged" if on_wheels else "lost"
        return StereoEstimate(self._odom_from_base @ step, covariance, state, 0)
