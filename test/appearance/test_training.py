import numpy as np
import pytest
from support.factories import make_keyframe
from support.made_words import descriptors

from catslam_ros.appearance import vocabulary as module
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Features


def keyframes(count, features=30, motion="metric"):
    rng, pose = np.random.default_rng(0), np.eye(4)
    for index in range(count):
        found = Features(np.zeros((features, 2)), np.zeros(features), descriptors(rng, features))
        pose = pose @ poses.from_planar(0.5, 0, 0.1)
        yield make_keyframe(index, pose, motion=motion, features=found)


@pytest.mark.parametrize("method", ["kmeans", "sequential"])
def test_statistics_describe_the_training_images(method):
    vocabulary = module.train(keyframes(20), 1000, method, 0)
    assert 1 < len(vocabulary) <= 600 // module.DESCRIPTORS_PER_WORD
    seen = [vocabulary.quantise(keyframe.features.descriptors) for keyframe in keyframes(20)]
    assert list(map(list, vocabulary.samples)) == list(map(list, seen))
    counts = [sum(word in words for words in seen) for word in range(len(vocabulary))]
    np.testing.assert_allclose(vocabulary.marginals, (np.array(counts) + 0.5) / 21)
    np.testing.assert_allclose(vocabulary.average_motion, [0.5, 0, 0.1], atol=1e-12)
    assert module.train(keyframes(20), 1000, method, 0).identity == vocabulary.identity


def test_a_long_recording_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(module, "MAX_IMAGES", 30)
    vocabulary = module.train(keyframes(100, motion="steps"), 60, "kmeans", 0)
    kept = [vocabulary.quantise(k.features.descriptors) for k in list(keyframes(100))[::4]]
    assert list(map(list, vocabulary.samples)) == list(map(list, kept))
    assert len(vocabulary.average_motion) == 0


def test_blank_images_are_refused():
    with pytest.raises(CatslamError, match="only 0 keyframes have features"):
        module.train(keyframes(20, features=0), 100, "kmeans", 0)
