"""The landmarks that one stereo pair shows (Moreno et al. 2009, section 4.2)."""

from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from catslam_ros.appearance import masks
from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual import corners
from catslam_ros.odometry.visual.depth_pair import pair_of
from catslam_ros.records.events import PairFrame, StereoFrame

DESCRIPTOR_LENGTH = 128
PIXEL_SIGMA_PX = 1.0
DISPARITY_SIGMA_PX = 0.5
"""Less than the paper's 1.4, since patches are aligned to a fraction of a pixel."""
MIN_DISPARITY_PX = 8 * DISPARITY_SIGMA_PX
"""Further away, the error in depth is too lopsided for a Gaussian."""
_CORNERS = 250
_SIFT_SIZE_PX = 4.0
"""The descriptor spans six times this."""
_MARGIN_PX = 12
INDEPENDENT_ELEMENTS = 6
"""A descriptor's elements rise and fall together, so all 128 weigh as much as this many."""
_PRIOR_VARIANCE, _PRIOR_TRACKS = 100.0, 50
_TRACK_CHI2 = 7.8


@dataclass(frozen=True, eq=False)
class Observations:
    """The stereo landmark observations of one pair: a row for each, in the base frame."""

    points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    covariances: Array = field(default_factory=lambda: np.zeros((0, 3, 3)))
    descriptors: Array = field(default_factory=lambda: np.zeros((0, DESCRIPTOR_LENGTH), np.float32))

    def __len__(self) -> int:
        return len(self.points)


def observe(camera: StereoCamera, pair: PairFrame, base_from_then: Pose) -> Observations:
    """`base_from_then` is where the base stood when the pair was taken."""
    raw = replace(pair, left=np.ascontiguousarray(pair.left))
    if isinstance(raw, StereoFrame):
        raw = replace(raw, right=np.ascontiguousarray(raw.right))
    left = (rectified := pair_of(camera, raw)).left
    inner = np.zeros_like(left)
    inner[_MARGIN_PX:-_MARGIN_PX, _MARGIN_PX:-_MARGIN_PX] = 1
    inner[masks.to_pixels(masks.rectified(camera, pair.masks)[0], left.shape)] = 0
    spacing_px = np.sqrt(left.size / _CORNERS) / 3
    found = cv2.goodFeaturesToTrack(left, _CORNERS, 0.01, spacing_px, mask=inner)
    if found is None:
        return Observations()
    pixels = found.reshape(-1, 2).astype(float)
    views = corners.start(rectified, pixels, np.arange(len(pixels))).views
    views = views[views[:, 2] >= MIN_DISPARITY_PX]
    if not len(views):
        return Observations()
    pixels, disparities = views[:, :2], views[:, 2]
    keypoints = [cv2.KeyPoint(x, y, _SIFT_SIZE_PX, 0) for x, y in pixels.tolist()]
    _, descriptors = cv2.SIFT.create(nOctaveLayers=1).compute(left, keypoints)
    base_from_camera = base_from_then @ camera.rectified.base_from_camera
    rotation = base_from_camera[:3, :3]
    covariances = camera.point_covariances(pixels, disparities, PIXEL_SIGMA_PX, DISPARITY_SIGMA_PX)
    points = poses.transform(base_from_camera, camera.triangulate(pixels, disparities))
    return Observations(points, rotation @ covariances @ rotation.T, descriptors)


class DescriptorNoise:
    """An online estimate of the variance of each descriptor element (section 4.1).

    Corners are tracked by position alone, so the estimate cannot confirm itself.
    """

    def __init__(self) -> None:
        self._sums = np.full(DESCRIPTOR_LENGTH, _PRIOR_VARIANCE * _PRIOR_TRACKS)
        self._tracks = _PRIOR_TRACKS
        self._last = Observations()

    @property
    def variances(self) -> Array:
        return self._sums / self._tracks

    @property
    def weights(self) -> Array:
        """What each squared difference adds to the descriptor's exponent in eq. 29, in nats."""
        tempered = self.variances * DESCRIPTOR_LENGTH / INDEPENDENT_ELEMENTS
        return np.asarray(0.5 / (2 * tempered), np.float32)

    def add(self, last_from_base: Pose, seen: Observations) -> None:
        last = self._last
        self._last = seen
        if not len(last) or not len(seen):
            return
        gaps = poses.transform(poses.invert(last_from_base), last.points) - seen.points[:, None]
        chi2 = (gaps @ np.linalg.inv(2 * seen.covariances) * gaps).sum(axis=2)
        tracked = chi2.min(axis=1) < _TRACK_CHI2
        changes = seen.descriptors[tracked] - last.descriptors[chi2.argmin(axis=1)[tracked]]
        self._sums += np.square(changes).sum(axis=0) / 2
        self._tracks += len(changes)
