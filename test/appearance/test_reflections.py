import numpy as np
from support.made_decks import panned, with_deck
from support.made_words import descriptors, distances, noisy

from catslam_ros.appearance import masks, repeats
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.repeats import RimReflections
from catslam_ros.geometry.camera import Camera


def count(images, rim):
    reflections = RimReflections(FeatureExtractor(800), (Camera(320, 240),))
    return [len(reflections.descriptors([image], [rim])) for image in images][-1]


def test_only_what_changes_on_the_rim_is_described():
    rim = masks.from_pixels(np.indices((240, 320))[0] >= 200)
    mirroring = [panned(step) for step in range(5)]
    assert 40 < count(mirroring, rim) < 150
    assert count([with_deck(image, step) for step, image in enumerate(mirroring)], rim) < 8
    assert count(mirroring, None) == 0


def test_a_repeated_feature_has_the_same_pixel_and_nearly_the_same_descriptor():
    rng = np.random.default_rng(0)
    ours, words = rng.uniform(0, 30, (400, 3)), descriptors(rng, 400)
    theirs, others = ours + rng.normal(0, 0.6, ours.shape), noisy(rng, words, 0.15)
    is_close = np.linalg.norm(ours[:, None] - theirs, axis=2) <= 1
    expected = (is_close & (distances(words, others) <= 40)).any(axis=1)
    assert 50 < expected.sum() < 200
    np.testing.assert_array_equal(repeats.repeated(ours, words, theirs, others), expected)
    assert not repeats.repeated(ours, words, theirs[:0], others[:0]).any()
