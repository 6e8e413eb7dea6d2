"""The first stage: choose keyframes by motion, and turn their images into words."""

from collections import deque
from itertools import pairwise
from statistics import median

import cv2
import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.parallax import ParallaxGauge
from catslam_ros.appearance.roll import RollReference
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Image, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Rig
from catslam_ros.records.events import Frame
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, MotionSource

THUMBNAIL_AREA_PX = 240 * 140
SPARSE_PERIOD_NS = 600_000_000
SPARSE_SPACING_SHARE = 0.1


class KeyframeMaker:
    """The keyframe selector and bag-of-words quantiser."""

    def __init__(self, config: Config, vocabulary: Vocabulary, rig: Rig) -> None:
        self._config, self._vocabulary, self._rig = config.keyframes, vocabulary, rig
        self._extractor = FeatureExtractor(config.words.features, [c.is_vertical for c in rig])
        self._parallax = ParallaxGauge()
        self._last: Keyframe | None = None
        self._stamps_ns: deque[int] = deque(maxlen=100)
        self._last_images: list[Image] = []
        self.start_session()

    def start_session(self) -> None:
        """Forget the attitudes that the last session's odometry gave."""
        self._rolls = [RollReference() for _ in self._rig]

    def is_due(self, stamp_ns: int, odom_from_base: Pose) -> bool:
        """Whether the robot has moved enough for a new keyframe. Ask once for every frame."""
        self._stamps_ns.append(stamp_ns)
        if self._last is None:
            return True
        step = poses.invert(self._last.odom_from_base) @ odom_from_base
        # Spacing grows with speed: a fast robot covers a large area, where dense keyframes add only
        # cost.
        moved_m = poses.distance_m(step)
        speed_m_s = moved_m / max(1e-9 * (stamp_ns - self._last.stamp_ns), 1e-9)
        spacing_m = self._config.spacing_m * max(np.sqrt(speed_m_s), 0.5)
        # Images at so low a rate were already subsampled, so keep nearly all of them.
        periods_ns = [later - earlier for earlier, later in pairwise(self._stamps_ns)]
        if len(periods_ns) >= 10 and median(periods_ns) > SPARSE_PERIOD_NS:
            spacing_m = SPARSE_SPACING_SHARE * self._config.spacing_m
        # In a near scene, a short move changes the view as much as a turn does.
        parallax_rad = self._parallax.rad_per_m * moved_m
        turned_deg = np.degrees(np.hypot(poses.angle_rad(step), parallax_rad))
        return bool(moved_m >= spacing_m or turned_deg >= self._config.turn_deg)

    def describe(self, frame: Frame, odom_from_base: Pose, motion: MotionSource) -> Keyframe:
        # Blank a frozen camera's image, since it shows a place that the robot has left.
        frozen = set(np.flatnonzero(list(map(np.array_equal, frame.images, self._last_images))))
        live = [0 * image if n in frozen else image for n, image in enumerate(frame.images)]
        rig = frame.mounted(self._rig)
        rolls_deg = [
            reference.roll_deg((odom_from_base @ camera.base_from_camera)[:3, :3])
            for reference, camera in zip(self._rolls, rig, strict=True)
        ]
        features = self._extractor.extract(live, frame.masks, rolls_deg * (motion == "metric"))
        self._last_images = [image.copy() for image in frame.images]
        previous, matches = self._last, None
        if previous:
            descriptors = previous.features.descriptors, features.descriptors
            matches = hamming.match(*descriptors, hamming.DISTINCT_RATIO)
        self._last = Keyframe(
            index=KeyframeIndex(self._last.index + 1 if self._last else 0),
            stamp_ns=frame.stamp_ns,
            odom_from_base=odom_from_base,
            motion=motion,
            words=self._vocabulary.quantise(features.descriptors),
            features=features,
            rig=rig,
            thumbnail=_thumbnail(frame.images),
            overlap=len(matches[0]) if matches else None,
        )
        if previous and matches:
            self._parallax.add(previous, self._last, matches)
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
