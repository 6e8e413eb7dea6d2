import numpy as np
from support.made_decks import panned, with_deck

from catslam_ros.appearance import masks
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.reflections import RimReflections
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
