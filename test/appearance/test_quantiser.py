import cv2
import numpy as np
import pytest
from support import rendered
from support.keyframe_maker import KeyframeMaker
from support.made_decks import clutter, rolled

from catslam_ros.appearance import hamming
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.records.events import Frame
from catslam_ros.storage.vocabulary_file import read_vocabulary


@pytest.fixture
def quantiser():
    config = Config().updated({"keyframes": {"spacing_m": 0.5, "turn_deg": 12}})
    return KeyframeMaker(config, read_vocabulary(), rendered.drive("town").rig)


def describe(quantiser, image, stamp_ns=0):
    return quantiser.describe(Frame(stamp_ns, (image,)), np.eye(4), "metric")


def test_keyframes_follow_distance_speed_and_turn(quantiser):
    def is_due(seconds, x_m, yaw_deg=0):
        return quantiser.is_due(int(seconds * 1e9), poses.from_planar(x_m, 0, np.radians(yaw_deg)))

    assert is_due(0, 0)
    describe(quantiser, np.zeros((360, 480), np.uint8))
    assert not is_due(3600, 0.01)
    assert (is_due(0.45, 0.45), is_due(0.55, 0.55), is_due(0.55, -0.55)) == (False, True, True)
    assert (is_due(0.1, 1.4), is_due(0.2, 2.8)) == (False, True)
    assert (is_due(1, 0, 11), is_due(1, 0, -13)) == (False, True)


def test_frozen_and_black_images_have_no_words(quantiser):
    first, second = (rendered.drive("town").frame(k).images[0] for k in (0, 1))
    images = first, first.copy(), first * 0, second
    keyframes = [describe(quantiser, image, stamp) for stamp, image in enumerate(images)]
    assert [keyframe.index for keyframe in keyframes] == [0, 1, 2, 3]
    assert [min(len(keyframe.words), 300) for keyframe in keyframes] == [300, 0, 0, 300]
    assert cv2.imdecode(np.frombuffer(keyframes[0].thumbnail, np.uint8), 0).std() > 10


def test_a_knocked_camera_is_levelled_and_the_leap_shows_no_break_in_the_view(quantiser):
    scene = clutter(360, 900)
    views = [rolled(scene[:, 8 * n :][:, :640], 30 * (n >= 3), (480, 360)) for n in range(14)]
    made = [describe(quantiser, view, stamp) for stamp, view in enumerate(views)]
    assert (made[3].rolls_deg, made[-1].rolls_deg) == ((), pytest.approx((30,), abs=2))
    assert min(keyframe.overlap for keyframe in made[4:]) > 200
    descriptors = made[0].features.descriptors, made[-1].features.descriptors
    assert hamming.count_distinct(*descriptors) > 150
