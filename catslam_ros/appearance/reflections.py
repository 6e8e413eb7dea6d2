"""What the rim of a lens reflects of the scene.

The barrel round a fisheye's image mirrors what is beside the robot. That tells places apart, though
it has no bearing, so it gives words and no geometry.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from catslam_ros.appearance import masks, repeats
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.arrays import Array, Image
from catslam_ros.geometry.camera import Rig

REMEMBERED_KEYFRAMES = 10


class RimReflections:
    """An extractor of the features on a lens rim that change from keyframe to keyframe."""

    def __init__(self, extractor: FeatureExtractor, rig: Rig) -> None:
        self._extractor, self._rig = extractor, rig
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
        places, found = repeats.places(features, self._rig)[on_rim], features.descriptors[on_rim]
        earlier = [np.concatenate(parts) for parts in zip(*self._recent, strict=True)]
        self._recent.append((places, found))
        return found[~repeats.repeated(places, found, *earlier)] if earlier else nothing
