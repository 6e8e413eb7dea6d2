"""Tracks corners from one stereo pair to the next, and solves for the pose in a sliding window."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from catslam_ros.appearance import masks
from catslam_ros.appearance.static_mask import MEMORY_VIEWS, StaticMask
from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual import noise
from catslam_ros.odometry.visual.corners import MIN_CORNERS, MIN_DISPARITY_PX, Corners, Pair, detect
from catslam_ros.odometry.visual.movers import Movers
from catslam_ros.odometry.visual.rivals import Guess
from catslam_ros.odometry.visual.scene import static_motion
from catslam_ros.odometry.visual.stereo_motion import Found, find_motion, is_carried
from catslam_ros.odometry.visual.window import Link, Window
from catslam_ros.records.events import PairFrame, StereoFrame

_KEYFRAME_SHARE = 0.7
"""A frame that tracks less of the last keyframe's corners becomes a keyframe."""
_LASTING_SHARE = 0.3
"""Of a keyframe's variance. The next step takes back the rest. Measured on the simulator."""
_MIN_WORTH = 0.3
_MASK_PERIOD = 4
"""In keyframes, after the first few. What is fixed in the image seldom changes."""


@dataclass(eq=False)
class Reference:
    """The last usable pair, with its corners, pose and window."""

    pair: Pair
    corners: Corners
    odom_from_camera: Pose
    window: Window
    keyframe: Corners
    keyframe_pair: Pair
    proven_id: int = -1
    """The last of the corners that have been tracked at all."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The window's estimate of one frame."""

    odom_from_base: Pose
    covariance: Array
    """Of the step, in the base's axes. It covers only the noise of the images."""
    corners: Corners
    worth: float
    """The step as a share of a keyframe. Most of the error between keyframes does not last."""
    is_scaled: bool

    @property
    def has_corners(self) -> bool:
        return len(self.corners) >= MIN_CORNERS


class StereoTracker:
    """The tracker of a stereo camera. `load` each frame, and then `track` it or `restart` at it."""

    keyframe_flow_rad = 0.02
    has_depth = False

    def __init__(
        self, camera: StereoCamera, seed: int, window_length: int, mask: StaticMask | None
    ) -> None:
        self.window_length = window_length
        self.reference: Reference | None = None
        self.coasted: Array = np.zeros((6, 6))
        """The covariance of the steps since the reference, none of which the images measured."""
        self.odom_from_wheels: Pose | None = None
        self.movers = Movers(camera)
        self._camera = camera
        self._rng = np.random.default_rng(seed)
        self._base_from_camera = camera.rectified.base_from_camera
        self._camera_from_base = poses.invert(self._base_from_camera)
        self._outward = poses.adjoint(self._base_from_camera)
        self._inward = poses.adjoint(self._camera_from_base)
        """These take a motion from the camera's axes to the base's, and back."""
        self._keyframe_flow_px = self.keyframe_flow_rad * camera.rectified.focal_px[0]
        self._mask = mask or StaticMask()
        self._carried = deque([np.empty((0, 2))], maxlen=MEMORY_VIEWS)
        """For each recent keyframe, the pixels that proved to be on the robot's body."""
        self._is_crowded = False
        """Whether the reference's movers have corners enough to pass for the scene."""
        self._keyframes = 0
        self._next_id = 0
        self._raw: Sequence[Image] = ()

    def load(self, frame: PairFrame, step: Pose, elapsed_s: float) -> bool:
        """Rectify a frame, to which the base is expected to make `step`. False if it is frozen."""
        assert isinstance(frame, StereoFrame)
        raw = grey_copy("left", frame.left), grey_copy("right", frame.right)
        self._pair = Pair(*self._camera.rectify(*raw))
        return self._is_live(raw)

    def track(
        self, odom_from_last: Pose, step: Pose, prior: Array, is_guided: bool
    ) -> Solution | None:
        """`step` is the base's predicted motion, and `prior` the covariance of that.

        A step that `is_guided` was measured by another sensor.
        """
        if (last := self.reference) is None:
            return None
        predicted = odom_from_last @ step @ self._base_from_camera
        guess = self._guess(last, predicted, prior, is_guided)
        return self._solve(last, self._judge(last, self._find(last, predicted), guess))

    def restart(self, odom_from_base: Pose) -> Reference | None:
        """Make the frame the reference, if it can be one. If not, the old reference stays."""
        pair = self._pair
        odom_from_camera = odom_from_base @ self._base_from_camera
        if self.odom_from_wheels is None and not self._is_crowded:
            # Nothing hid the scene, so the camera may have turned away from it.
            self.movers.forget_scene()
        window = Window(self._camera.lens, odom_from_camera, self.has_depth)
        corners = self._new_landmarks(np.empty((0, 3)), window)
        if len(corners) < 2 * MIN_CORNERS and not pair.has_dense_depth:
            return None
        self.reference = Reference(pair, corners, odom_from_camera, window, corners, pair)
        self._count_movers(corners)
        self.coasted = np.zeros((6, 6))
        return self.reference

    def noise(
        self, solved: Solution, step: Array, change: Array, unseen: Array
    ) -> tuple[Array, Array]:
        """A step's information and covariance, for chaining steps as if they were independent.

        It differs by `change` from the last velocity's, and without the images it would have had
        the covariance `unseen`.
        """
        own = self._inward @ solved.covariance @ self._inward.T * _LASTING_SHARE * solved.worth
        covariance = noise.of_stereo(self._camera, solved.corners, own, self._inward @ step)
        covariance = self._outward @ covariance @ self._outward.T
        return np.linalg.inv(covariance), covariance

    def _count_movers(self, corners: Corners) -> None:
        self._is_crowded = int(np.count_nonzero(self.movers.hold(corners.views))) >= MIN_CORNERS

    def _is_live(self, raw: Sequence[Image]) -> bool:
        """Identical images mean a frozen camera, since sensor noise never repeats."""
        before = self._raw
        self._raw = raw
        # One row nearly always settles it.
        return not any(
            np.array_equal(new[len(new) // 2], old[len(old) // 2]) and np.array_equal(new, old)
            for new, old in zip(raw, before, strict=False)
        )

    def _guess(
        self, last: Reference, odom_from_camera: Pose, prior: Array, is_guided: bool
    ) -> Guess:
        pose = poses.invert(last.window.path[-1]) @ odom_from_camera
        inward = self._inward
        return Guess(pose, inward @ (prior + self.coasted) @ inward.T if is_guided else None)

    def _find(self, last: Reference, odom_from_camera: Pose, is_sure: bool = False) -> Found:
        guess = poses.invert(last.odom_from_camera) @ odom_from_camera
        is_scene = partial(self._is_scene, last, guess)
        return find_motion(
            self._camera,
            last.corners,
            last.pair,
            self._pair,
            guess,
            self._rng,
            is_scene,
            self.movers,
            is_sure,
        )

    def _judge(self, last: Reference, found: Found, guess: Guess) -> Found:
        last_pose = poses.invert(last.window.path[-1]) @ last.odom_from_camera
        return static_motion(
            self._camera, self.movers, found, last.keyframe, last.proven_id, last_pose, guess
        )

    def _is_scene(self, last: Reference, guess: Pose, now: Corners, then: Corners | None) -> Array:
        """Which corners do not move with the camera. Slow motion shows only since the keyframe."""
        then = last.keyframe.among(now.ids) if then is None else then
        carried = is_carried(self._camera, then, now, guess, self._rng)
        self._carried[-1] = np.vstack([self._carried[-1], now.pixels[carried]])
        return ~carried & masks.is_clear(self._mask.mask, now.pixels, last.pair.left.shape, 0)

    def _solve(
        self,
        last: Reference,
        found: Found,
        links: Sequence[Link] = (),
        is_aligned: bool = False,
    ) -> Solution | None:
        """A frame that `is_aligned` has a link that places it, and so needs no corners."""
        if found.support < MIN_CORNERS and not is_aligned:
            return None
        window = last.window
        corners = found.corners[found.agree]
        pose = poses.orthonormal(last.odom_from_camera @ found.motion)
        window.add_pose(pose, corners.ids, corners.views, corners.covariances, links)
        inliers, covariance = window.solve()
        if len(inliers) < MIN_CORNERS and not is_aligned:
            window.drop_newest()
            return None
        corners = corners.among(inliers)
        if self.has_depth:  # The window knows the depths better than one image does.
            corners.views[:, 2] = window.disparities(corners.ids).clip(MIN_DISPARITY_PX)
        worth = 1.0
        if len(corners) and self.window_length > 1:
            worth = min(max(corners.flow_px(last.corners) / self._keyframe_flow_px, _MIN_WORTH), 1)
        is_scaled = is_aligned or int(corners.is_measured.sum()) >= MIN_CORNERS
        last.pair = self._pair
        last.proven_id = self._next_id - 1
        # Movers are followed too, to see where they go and whether they stop.
        watched = ~found.agree & (found.doubted | self.movers.hold(found.corners.views))
        last.corners = corners.merged(found.corners[watched])
        last.odom_from_camera = window.path[-1]
        odom_from_base = last.odom_from_camera @ self._camera_from_base
        self.movers.see_scene(corners, last.odom_from_camera)
        self._advance(last, corners)
        self._count_movers(last.corners)
        covariance = self._outward @ covariance @ self._outward.T
        return Solution(odom_from_base, covariance, corners, worth, is_scaled)

    def _advance(self, last: Reference, corners: Corners) -> None:
        """Keep the newest pose if it is a keyframe. A still camera makes none, so cannot drift."""
        window = last.window
        static = np.count_nonzero(~self.movers.hold(last.keyframe.views))
        if last.pair.has_dense_depth and not last.keyframe_pair.has_dense_depth:
            # The scale that was assumed meanwhile would fight the depth that is back.
            self.restart(last.odom_from_camera @ self._camera_from_base)
        elif (
            self.window_length > 1
            and len(corners) > max(_KEYFRAME_SHARE * static, 2 * MIN_CORNERS)
            and corners.flow_px(last.keyframe) < self._keyframe_flow_px
        ):
            window.drop_newest()
        else:
            if len(window.path) > self.window_length:
                window.marginalise_oldest()
            kept = last.corners.among(window.ids)
            last.keyframe_pair = last.pair
            last.corners = last.keyframe = kept + self._new_landmarks(kept.views, window)

    def _new_landmarks(self, tracked_views: Array, window: Window) -> Corners:
        self._keyframes += 1
        if self._keyframes <= MEMORY_VIEWS or self._keyframes % _MASK_PERIOD == 0:
            self._mask.update(self._pair.left, self.odom_from_wheels)
        corners = self._detect(self._pair, tracked_views)
        self.movers.suspect_intruders(corners.views, tracked_views, window.path[-1])
        self._carried.append(np.empty((0, 2)))
        self._next_id = int(corners.ids.max(initial=self._next_id)) + 1
        window.add_landmarks(corners.ids, corners.views, corners.covariances)
        return corners

    def _detect(self, pair: Pair, tracked_views: Array) -> Corners:
        taken = np.vstack([tracked_views[:, :2], *self._carried])
        return detect(pair, taken, self._next_id, self._mask.mask)


def grey_copy(side: str, image: Image) -> Image:
    """A copy, since drivers reuse their buffers."""
    if image.ndim != 2 or image.dtype != np.uint8:
        raise CatslamError(
            f"the {side} image is {image.dtype} of shape {image.shape}; convert it to 8-bit grey"
        )
    return np.array(image, order="C")
