from functools import cache

import numpy as np
import pytest
from support import rendered

from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.geometry import poses
from catslam_ros.records import StereoFrame
from catslam_ros.verification.verifier import MIN_INLIERS
from catslam_ros.verification.visual import stereo


@cache
def landmarks(frame, offset=(0, 0, 0), shift=(0, 0, 0), gains=(1, 1)):
    camera = rendered.drive("demo").stereo
    left, right = (
        gain * rendered.image("demo", eye, frame, offset)
        for gain, eye in zip(gains, (camera.left, camera.right), strict=True)
    )
    features = FeatureExtractor(800).extract([left])
    return stereo.measure(camera, StereoFrame(0, left, right), features, poses.from_planar(*shift))


def test_landmarks_lie_on_the_world_s_surfaces():
    found = landmarks(10)
    arms = found.points - found.camera_centres[0]
    ranges_m = np.linalg.norm(arms, axis=1)
    world_from_camera = rendered.true_pose("demo", 10) @ poses.compose(
        np.eye(3), found.camera_centres[0]
    )
    true_m = rendered.drive("demo").world.ranges_m(world_from_camera, arms / ranges_m[:, None], 0.0)
    assert len(ranges_m) > 200
    assert np.median(np.abs(ranges_m / true_m - 1)) < 0.03


@pytest.mark.parametrize("frame", [5, 10, 30])
def test_a_revisit_is_measured(frame):
    offset = (0.6, -0.4, 0.15)
    found = stereo.align(landmarks(frame, offset), landmarks(frame))
    assert found.inliers >= MIN_INLIERS
    rendered.assert_aligned(found, offset, within_m=0.06, within_deg=0.5)


def test_a_pair_taken_after_its_keyframe_is_carried_back():
    shift = (0.3, 0.1, 0.1)
    found = stereo.align(landmarks(10), landmarks(10, shift=shift))
    rendered.assert_aligned(found, shift, within_m=0.002, within_deg=0.02)


def test_other_places_and_covered_lenses_are_refused():
    for other in (landmarks(60), landmarks(10, gains=(0, 0)), landmarks(10, gains=(1, 0))):
        for found in (stereo.align(other, landmarks(10)), stereo.align(landmarks(10), other)):
            assert found is None or found.inliers < MIN_INLIERS
