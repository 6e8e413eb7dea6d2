import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.rendered import image, keyframe

from catslam_ros.appearance import hamming
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.appearance.roll import RollReference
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
