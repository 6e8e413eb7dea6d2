"""A depth camera's frame while it is tracked: its depth is retimed, aligned, and judged."""

from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.odometry.visual import direct
from catslam_ros.odometry.visual.depth_pair import DepthPair

_RETIME_PX = 1.0
_SCATTER_MEMORY = 0.8
"""Per keyframe. Two depth images that are both wrong may well agree."""


class DepthFrame:
    """An image and its depth, which is carried to the image's stamp as the motion is learnt."""

    def __init__(
        self,
        camera: DepthCamera,
        image: Image,
        depths_m: Array,
        mask: Array | None,
        step: Pose,
        lag_steps: float,
    ) -> None:
        """`step` is the base's expected one, and the depth is `lag_steps` after the image."""
        self._camera, self._lag_steps = camera, lag_steps
        self._resampled = camera.resample(depths_m)
        self._lag = poses.to_motion(camera.own_motion(step)) * lag_steps
        self.pair = DepthPair(camera.rectify_left(image), self._registered(), camera, mask)

    def align(
        self, keyframe: DepthPair, guess: Pose, keyframe_from_last: Pose
    ) -> direct.Alignment | None:
        """The motion from a keyframe, if the two frames then agree. `guess` is at that motion."""
        found = direct.align(keyframe.surface, self.pair.surface, guess)
        if found and self._retime(poses.invert(keyframe_from_last) @ found.before_from_after):
            guess = found.before_from_after
            found = direct.align(keyframe.surface, self.pair.surface, guess, is_near=True)
        if found is None:
            return None
        self.pair.scatter = max(found.scatter, _SCATTER_MEMORY * keyframe.scatter)
        return found if found.is_sure or found.shape_agrees else None

    def _retime(self, step: Pose) -> bool:
        """Whether this step, unlike the expected one, moves the depth."""
        if not self._lag_steps:
            return False
        lag = poses.to_motion(step) * self._lag_steps
        if self._camera.shift_px(poses.from_motion(lag - self._lag)) < _RETIME_PX:
            return False
        self._lag = lag
        self.pair = replace(self.pair, right=self._registered())
        return True

    def _registered(self) -> Array:
        return np.asarray(self._camera.register(self._resampled, poses.from_motion(self._lag)))
