"""Describes a keyframe's images by their features and words."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from catslam_ros.appearance import hamming, thumbnails
from catslam_ros.appearance.edge_roll import DEAD_BAND_DEG, REACH_DEG, EdgeRoll, edge_directions
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.parallax import ParallaxGauge
from catslam_ros.appearance.roll import RollReference, has_horizon
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array, Image
from catslam_ros.config import Config
from catslam_ros.geometry.camera import Rig
from catslam_ros.records.events import Frame
from catslam_ros.records.keyframes import Keyframe


class ImageDescriber:
    """The bag-of-words quantiser. It also compares each keyframe's images with the last ones."""

    def __init__(self, config: Config, vocabulary: Vocabulary, rig: Rig) -> None:
        self.parallax = ParallaxGauge()
        self.matches: tuple[Array, Array] | None = None
        """The rows of the distinct matches between the last two keyframes that had images."""
        self.levels_images = True
        """Whether a roll that the edges show is undone. See `roll.were_left_rolled`."""
        self._edge_rolls = [EdgeRoll() for _ in rig]
        self._vocabulary = vocabulary
        self._rig = rig
        self._extractor = FeatureExtractor(config.words.features, [c.is_vertical for c in rig])
        self._last: Keyframe | None = None
        self._last_images: list[Image] = []
        self.start_session()

    def start_session(self) -> None:
        """Forget the attitudes that the last session's odometry gave."""
        self._references = [RollReference() for _ in self._rig]

    def describe(self, keyframe: Keyframe, frame: Frame) -> Keyframe:
        # Blank a frozen camera's image, since it shows a place that the robot has left.
        frozen = set(np.flatnonzero(list(map(np.array_equal, frame.images, self._last_images))))
        live = [0 * image if n in frozen else image for n, image in enumerate(frame.images)]
        rig = frame.mounted(self._rig)
        views = thumbnails.small_views(frame.images)
        rolls_deg = self._rolls_deg(keyframe, rig, views, frame.masks)
        features = self._extractor.extract(live, frame.masks, rolls_deg)
        self._last_images = [image.copy() for image in frame.images]
        previous = self._last
        matches = None
        if previous:
            # The estimate of the roll may leap where the view does not, which must show no break.
            steps_deg = np.subtract(rolls_deg or 0, previous.rolls_deg or 0)
            alike = features
            if np.abs(steps_deg).max() > REACH_DEG + DEAD_BAND_DEG:
                alike = self._extractor.extract(live, frame.masks, previous.rolls_deg)
            descriptors = previous.features.descriptors, alike.descriptors
            matches = hamming.match(*descriptors, hamming.DISTINCT_RATIO)
        self.matches = matches
        self._last = replace(
            keyframe,
            words=self._vocabulary.quantise(features.descriptors),
            features=features,
            rig=rig,
            thumbnail=thumbnails.encode(views),
            rolls_deg=rolls_deg,
            overlap=len(matches[0]) if matches else None,
        )
        if previous and matches:
            self.parallax.add(previous, self._last, matches)
        return self._last

    def _rolls_deg(
        self, keyframe: Keyframe, rig: Rig, views: list[Image], masks: Sequence[Array | None]
    ) -> tuple[float, ...]:
        rolls_deg = []
        for camera, edges, reference, view, mask in zip_longest(
            rig, self._edge_rolls, self._references, views, masks
        ):
            roll_deg = 0.0
            if self.levels_images and has_horizon(camera):
                roll_deg = float(edges.add(edge_directions(view, mask)))
            if keyframe.motion == "metric" and not camera.is_vertical:
                attitude = (keyframe.odom_from_base @ camera.base_from_camera)[:3, :3]
                roll_deg = reference.roll_deg(attitude, roll_deg)
            rolls_deg.append(roll_deg)
        return tuple(rolls_deg) if any(rolls_deg) else ()
