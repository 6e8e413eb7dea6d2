from dataclasses import replace

import numpy as np
from support.factories import make_keyframe
from support.made_decks import clutter, with_deck

from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.static_mask import StaticMask
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.pipeline.loop_verifier import LoopVerifier
from catslam_ros.records.closures import Hypothesis
from catslam_ros.records.keyframes import Landmarks
from catslam_ros.records.stages import DescribedFrame, Detection
from catslam_ros.verification.keyframe_cache import FixedFeatureFilter

LENS = Camera(320, 240, "pinhole", (250, 250), (159.5, 119.5))


def drive(scenes, spoil=with_deck, first=0, session=0):
    """Keyframes by index that are masked as word_quantiser would, with a landmark for a feature."""
    keyframes, learner = {}, StaticMask()
    for index, scene in enumerate(scenes, first):
        learner.update(image := spoil(clutter(240, 320, scene), index))
        features = FeatureExtractor(800).extract([image], [learner.mask])
        points = 3 * LENS.bearings(features.pixels)
        keyframes[index] = make_keyframe(
            index,
            poses.from_planar(index, 0, 0),
            motion="steps",
            session=session,
            features=features,
            rig=(Camera(320, 240),),
            landmarks=Landmarks(points, features.descriptors, np.zeros((2, 3)), 1 / 250),
        )
    return keyframes


def test_the_deck_is_removed_and_the_scene_kept_even_after_a_parked_start():
    keyframes = drive([0] * 6 + [*range(1, 12)])
    whole, kept = keyframes[0], FixedFeatureFilter(keyframes.get).get(0)
    rows, kept_rows = whole.features.pixels[:, 1], kept.features.pixels[:, 1]
    assert np.sum(kept_rows > 180) < 0.05 * np.sum(rows > 180)
    assert np.sum(kept_rows < 160) == np.sum(rows < 160)
    on_deck = kept.landmarks.points[:, 1] / kept.landmarks.points[:, 2] > 60 / 250
    assert on_deck.sum() < 0.05 * np.sum(rows > 180)
    assert len(kept.landmarks.points) >= np.sum(rows < 150)


def test_a_parked_robots_keyframes_and_clean_ones_lose_nothing():
    for keyframes in drive([0] * 5), drive(range(5), spoil=lambda image, _: image):
        assert len(FixedFeatureFilter(keyframes.get).get(4).features) == len(keyframes[4].features)


def test_a_new_sessions_first_keyframe_closes_on_the_scene_and_not_on_the_deck():
    saved = {index: replace(k, landmarks=None) for index, k in drive(range(6)).items()}

    def closure(scene):
        query = replace(drive([scene], first=6, session=1)[6], landmarks=None)
        frame = DescribedFrame(6, np.eye(4), query)
        detection = Detection(index=6, session=1, hypothesis=Hypothesis(6, 0.0, 3.0))
        return LoopVerifier(Config(), saved.get).process(frame, detection).closure

    assert closure(scene=50) is None
    assert closure(scene=0).match == 0
