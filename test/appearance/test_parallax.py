from dataclasses import replace

import numpy as np
import pytest
from support.factories import make_keyframe
from support.keyframe_maker import KeyframeMaker
from support.papered_room import LOOKING_UP, PaperedRoom, blotches, lens

from catslam_ros.appearance import hamming
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.parallax import ParallaxGauge
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.events import Frame
from catslam_ros.storage.vocabulary_file import read_vocabulary

CAMERA, PAPER = lens(LOOKING_UP), blotches()


def ceiling(height_m):
    return PaperedRoom(PAPER, (100, 100, height_m), 160 / height_m)


def pair(height_m, step):
    room, extract = ceiling(height_m), FeatureExtractor(800, [True]).extract
    return [
        make_keyframe(0, pose, features=extract([room.image(CAMERA, pose)]), rig=(CAMERA,))
        for pose in (np.eye(4), step)
    ]


def measured(keyframes):
    gauge = ParallaxGauge()
    descriptors = (keyframe.features.descriptors for keyframe in keyframes)
    gauge.add(*keyframes, hamming.match(*descriptors, hamming.DISTINCT_RATIO))
    return gauge.rad_per_m


@pytest.mark.parametrize("height_m", [1, 4])
def test_the_parallax_of_a_metre_is_about_one_over_the_depth_whatever_the_turn(height_m):
    rad_per_m = measured(pair(height_m, poses.from_planar(0.2, 0, 0.7)))
    assert 0.7 < rad_per_m * height_m < 1  # Less than 1, since most rays are oblique.


def test_nothing_is_measured_without_metres_a_calibration_or_a_move():
    moved = pair(1, poses.from_planar(0.2, 0, 0))
    assert measured([replace(k, motion="scanline") for k in moved]) == 0
    assert measured([replace(k, rig=(Camera(320, 240),)) for k in moved]) == 0
    assert measured(pair(1, poses.from_planar(1e-6, 0, 0.2))) < 0.05


@pytest.mark.parametrize(("height_m", "spacing_m"), [(0.5, 0.13), (1, 0.26), (10, 0.5)])
def test_keyframes_are_closer_under_a_low_ceiling(height_m, spacing_m):
    quantiser, room = KeyframeMaker(Config(), read_vocabulary(), (CAMERA,)), ceiling(height_m)
    places_m = []
    for x_m in np.arange(0, 1.6, 0.01):  # At 1 m/s.
        stamp_ns, pose = round(1e9 * x_m), poses.from_planar(x_m, 0, 0)
        if quantiser.is_due(stamp_ns, pose):
            quantiser.describe(Frame(stamp_ns, (room.image(CAMERA, pose),)), pose, "metric")
            places_m.append(x_m)
    assert places_m[-1] - places_m[-2] == pytest.approx(spacing_m, rel=0.15)
