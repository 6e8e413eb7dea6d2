"""An image with its depth, which measures a corner's disparity in place of a right image."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import f4, f8

from catslam_ros.appearance import masks
from catslam_ros.arrays import Array
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import UNMEASURED_PX2, Pair
from catslam_ros.odometry.visual.direct import DenseFrame
from catslam_ros.records.events import PairFrame, StereoFrame
from catslam_ros.runtime.kernels import njit

_PIXELS_A_CORNER = 300
INVERSE_DEPTH_SIGMA = 0.004
"""In 1/m, so that the error of depth grows with the square of the range: 16 mm at 2 m."""
_RANGE_SHARE = 0.005
"""The error that grows with the range itself."""
_SCATTER_INFLATION = 4.0
"""Whatever makes two depth images disagree is shared by many corners, and does not average out."""
_RADIUS = 2
_MAX_SPREAD = 0.1
"""Of the inverse depths round a corner, as a share of their mean. More is an outline."""


@dataclass(eq=False)
class DepthPair(Pair):
    """A rectified image. `right` holds its inverse depths, and zero where they are unknown."""

    camera: DepthCamera
    mask: Array | None = None
    scatter: float = 0.0
    """By how much its inverse depths disagreed with the last keyframe's."""
    assumed_px: float = -1.0
    """If it is positive, the disparity with which a corner that has no depth starts."""

    shutter_px = 0.15
    min_strength = 1e-5

    @cached_property
    def dense(self) -> DenseFrame:
        hidden = None if self.mask is None else masks.to_pixels(self.mask, self.left.shape)
        return DenseFrame(self.camera.rectified, self.left, self.right, hidden)

    @property
    def has_dense_depth(self) -> bool:
        return self.dense.is_usable

    @property
    def cells(self) -> int:
        return int(self.left.size // _PIXELS_A_CORNER)

    def search(self, pixels: Array) -> Array:
        inverse, spreads = _look_up(self.right, np.ascontiguousarray(pixels))
        disparities = self.camera.disparity_at_1m_px * inverse
        found = np.where(spreads < _MAX_SPREAD * inverse, disparities, -1.0)
        return np.where(inverse > 0, found, self.assumed_px)

    def measure(
        self, pixels: Array, disparities: Array, templates: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """A corner with no depth keeps the disparity that it is given, and that has no weight."""
        inverse, spreads = _look_up(self.right, np.ascontiguousarray(pixels))
        at_1m_px = self.camera.disparity_at_1m_px
        known = spreads < _MAX_SPREAD * inverse
        variances: Array = (_RANGE_SHARE * inverse) ** 2 + (spreads / 2) ** 2
        variances += INVERSE_DEPTH_SIGMA**2 + (_SCATTER_INFLATION * self.scatter) ** 2
        covariances = np.zeros((len(pixels), 3, 3))
        covariances[:, 0, 0] = covariances[:, 1, 1] = self.shutter_px**2
        covariances[:, 2, 2] = np.where(known, at_1m_px**2 * variances, UNMEASURED_PX2)
        views = np.column_stack([pixels, np.where(known, at_1m_px * inverse, disparities)])
        return np.ones(len(pixels), np.bool_), views, covariances, np.zeros(len(pixels))


def pair_of(camera: StereoCamera, frame: PairFrame) -> Pair:
    """A frame of either kind of camera, rectified."""
    if isinstance(frame, StereoFrame):
        return Pair(*camera.rectify(frame.left, frame.right))
    assert isinstance(camera, DepthCamera)
    inverse = camera.register(camera.resample(frame.depth_m), camera.own_motion(frame.lag_motion))
    return DepthPair(camera.rectify_left(frame.left), inverse, camera)


@njit((f4[:, ::1], f8[:, ::1]), cache=True)
def _look_up(inverse: Array, pixels: Array) -> tuple[Array, Array]:
    """The mean of the known values round each pixel, and their range. Zero if most are unknown."""
    means, spreads = np.zeros(len(pixels)), np.zeros(len(pixels))
    height, width = inverse.shape
    for index in range(len(pixels)):
        x, y = int(pixels[index, 0] + 0.5), int(pixels[index, 1] + 0.5)
        low, high, total, count = 1e9, 0.0, 0.0, 0
        for row in range(max(y - _RADIUS, 0), min(y + _RADIUS + 1, height)):
            for column in range(max(x - _RADIUS, 0), min(x + _RADIUS + 1, width)):
                value = inverse[row, column]
                if value > 0:
                    low = min(low, value)
                    high = max(high, value)
                    total, count = total + value, count + 1
        if 2 * count > (2 * _RADIUS + 1) ** 2:
            means[index], spreads[index] = total / count, high - low
    return means, spreads
