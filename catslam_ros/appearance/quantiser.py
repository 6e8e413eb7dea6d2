"""Describes a keyframe's images by their features and words."""

from dataclasses import replace

import cv2
import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.parallax import ParallaxGauge
from catslam_ros.appearance.roll import RollReference
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Image
from catslam_ros.config import Config
from catslam_ros.geometry.camera import Rig
from catslam_ros.records.events import Frame
from catslam_ros.records.keyframes import Keyframe

THUMBNAIL_AREA_PX = 240 * 140


class ImageDescriber:
    """The bag-of-words quantiser. It also compares each keyframe's images with the last ones."""

    def __init__(self, config: Config, vocabulary: Vocabulary, rig: Rig) -> None:
        self.parallax = ParallaxGauge()
        self._vocabulary = vocabulary
        self._rig = rig
        self._extractor = FeatureExtractor(config.words.features, [c.is_vertical for c in rig])
        self._last: Keyframe | None = None
        self._last_images: list[Image] = []
        self.start_session()

    def start_session(self) -> None:
        """Forget the attitudes that the last session's odometry gave."""
        self._rolls = [RollReference() for _ in self._rig]

    def describe(self, keyframe: Keyframe, frame: Frame) -> Keyframe:
        # Blank a frozen camera's image, since it shows a place that the robot has left.
        frozen = set(np.flatnonzero(list(map(np.array_equal, frame.images, self._last_images))))
        live = [0 * image if n in frozen else image for n, image in enumerate(frame.images)]
        rig = frame.mounted(self._rig)
        rolls_deg = [
            reference.roll_deg((keyframe.odom_from_base @ camera.base_from_camera)[:3, :3])
            for reference, camera in zip(self._rolls, rig, strict=True)
        ]
        is_metric = keyframe.motion == "metric"
        features = self._extractor.extract(live, frame.masks, rolls_deg if is_metric else [])
        self._last_images = [image.copy() for image in frame.images]
        previous = self._last
        matches = None
        if previous:
            descriptors = previous.features.descriptors, features.descriptors
            matches = hamming.match(*descriptors, hamming.DISTINCT_RATIO)
        self._last = replace(
            keyframe,
            words=self._vocabulary.quantise(features.descriptors),
            features=features,
            rig=rig,
            thumbnail=_thumbnail(frame.images),
            overlap=len(matches[0]) if matches else None,
        )
        if previous and matches:
            self.parallax.add(previous, self._last, matches)
        return self._last


def _thumbnail(images: tuple[Image, ...]) -> bytes:
    """The rig's images side by side."""
    aspects = [image.shape[1] / image.shape[0] for image in images]
    height = max(1, round(np.sqrt(THUMBNAIL_AREA_PX / sum(aspects))))
    small = [
        cv2.resize(image, (max(1, round(height * aspect)), height))
        for image, aspect in zip(images, aspects, strict=True)
    ]
    return bytes(cv2.imencode(".jpg", np.hstack(small), [cv2.IMWRITE_JPEG_QUALITY, 60])[1])
