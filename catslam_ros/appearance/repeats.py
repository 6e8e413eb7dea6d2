"""Finds the features that two images show at the same pixels."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from catslam_ros.appearance import hamming, masks
from catslam_ros.appearance.features import FeatureExtractor, working_scale
from catslam_ros.arrays import Array, Image
from catslam_ros.geometry.camera import Rig
from catslam_ros.records.keyframes import Features
from catslam_ros.runtime.kernels import njit

STILL_PX = 1.0
MAX_DIFFERENT_BITS = 40
_CAMERAS_APART_PX = 1e5
REMEMBERED_KEYFRAMES = 10


def places(features: Features, rig: Rig) -> Array:
    """Pixels at the size at which they were found, with a third axis to keep cameras apart."""
    scales = np.array([working_scale(camera.width, camera.height) for camera in rig])
    pixels = features.pixels * scales.take(features.cameras)[:, None]
    return np.column_stack([pixels, _CAMERAS_APART_PX * features.cameras.astype(float)])


def repeated(ours: Array, descriptors: Array, theirs: Array, their_descriptors: Array) -> Array:
    """Which of our features they have too. `ours` and `theirs` are places, in pixels."""
    order = np.argsort(theirs[:, 1])
    lanes = hamming.lanes(descriptors), hamming.lanes(their_descriptors[order])
    return _repeated(np.ascontiguousarray(ours, float), theirs[order].astype(float), *lanes)


@njit("b1[::1](f8[:, ::1], f8[:, ::1], u8[:, ::1], u8[:, ::1])", cache=True)
def _repeated(ours: Array, theirs: Array, our_lanes: Array, their_lanes: Array) -> Array:
    """`theirs` ascend in y, so that only a narrow band of them is searched."""
    found = np.zeros(len(ours), np.bool_)
    for row, other in enumerate(np.searchsorted(theirs[:, 1], ours[:, 1] - STILL_PX)):
        x, y, z = ours[row]
        for at in range(other, len(theirs)):
            dx, dy, dz = theirs[at, 0] - x, theirs[at, 1] - y, theirs[at, 2] - z
            if dy > STILL_PX:
                break
            # No `**`: Numba compiles it once, and later kernels would get it without fast math.
            if dx * dx + dy * dy + dz * dz <= STILL_PX * STILL_PX:
                bits = hamming.distance(hamming.column(our_lanes, row), their_lanes, at)
                found[row] |= bits <= MAX_DIFFERENT_BITS
    return found


class RimReflections:
    """An extractor of the features on a lens rim that do not repeat from keyframe to keyframe.

    The barrel round a fisheye's image mirrors what is beside the robot. That tells places apart,
    though it has no bearing, so it gives words and no geometry.
    """

    def __init__(self, extractor: FeatureExtractor, rig: Rig) -> None:
        self._extractor = extractor
        self._rig = rig
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=REMEMBERED_KEYFRAMES)

    def descriptors(self, images: Sequence[Image], rims: Sequence[Array | None]) -> Array:
        """`rims` has a mask for each image."""
        nothing = np.zeros((0, 32), np.uint8)
        if all(rim is None for rim in rims):
            return nothing
        features = self._extractor.extract(images)
        on_rim = np.zeros(len(features), bool)
        for number, (image, rim) in enumerate(zip(images, rims, strict=True)):
            own = features.cameras == number
            on_rim[own] = ~masks.is_clear(rim, features.pixels[own], image.shape, 0)
        spots, found = places(features, self._rig)[on_rim], features.descriptors[on_rim]
        earlier = [np.concatenate(parts) for parts in zip(*self._recent, strict=True)]
        self._recent.append((spots, found))
        return found[~repeated(spots, found, *earlier)] if earlier else nothing
