import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.made_decks import clutter, rolled
from support.rendered import image, keyframe

from catslam_ros.appearance import hamming
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.roll import RollReference, levelled
from catslam_ros.geometry.camera import LOOKING_FORWARD

FORWARD = Rotation.from_quat(LOOKING_FORWARD[3:])


@pytest.mark.parametrize("pitch_deg", [0, 30, 54])
def test_a_level_robots_descriptors_stay_upright_at_any_heading(pitch_deg):
    reference = RollReference()
    for yaw_deg in np.random.default_rng(0).uniform(-180, 180, 300):
        attitude = Rotation.from_euler("ZY", [yaw_deg, pitch_deg], degrees=True) * FORWARD
        assert reference.roll_deg(attitude.as_matrix()) == 0


def test_a_view_that_is_rolled_matches_the_first():
    first = image("town", keyframe("town", 10).rig[0], 10)
    second = cv2.rotate(first, cv2.ROTATE_90_COUNTERCLOCKWISE)  # As the camera turns clockwise.
    reference, extractor = RollReference(), FeatureExtractor(800)
    reference.roll_deg(FORWARD.as_matrix())
    roll_deg = reference.roll_deg((FORWARD * Rotation.from_euler("z", np.pi / 2)).as_matrix())
    upright, turned = (
        extractor.extract([second], (), rolls).descriptors for rolls in ((), [roll_deg])
    )
    original = extractor.extract([first]).descriptors
    assert hamming.count_distinct(upright, original) < 30
    assert hamming.count_distinct(turned, original) > 300


def test_a_large_roll_is_measured_from_level_if_the_first_view_was_rolled():
    reference = RollReference()
    first, second = (FORWARD * Rotation.from_euler("z", z, degrees=True) for z in (30, 100))
    assert reference.roll_deg(first.as_matrix(), -30) == -30
    assert reference.roll_deg(second.as_matrix(), -10) == pytest.approx(-100)


def test_a_levelled_image_hides_its_mask_and_the_corners_that_it_lacks():
    scene = clutter(360, 640)
    mask = np.zeros((28, 36), bool)
    mask[12:16, 16:20] = True
    level, hidden = levelled(rolled(scene, 30), mask, 30)
    assert cv2.absdiff(level, rolled(scene, 0))[~hidden].mean() < 3
    assert hidden[[0, 0, -1, -1, 140], [0, -1, 0, -1, 180]].all()
    assert hidden.mean() < 0.25
