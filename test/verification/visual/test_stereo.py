from functools import cache

import numpy as np
import pytest
from support import rendered

from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.geometry import poses
from catslam_ros.records.events import StereoFrame
from catslam_ros.records.keyframes import Landmarks
from catslam_ros.verification.methods import MIN_CLOSURE_INLIERS
from catslam_ros.verification.visual import stereo
from catslam_ros.verification.visual.bundle import Bundle
from catslam_ros.verification.visual.rays import Rays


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
    assert found.inliers >= MIN_CLOSURE_INLIERS
    rendered.assert_aligned(found, offset, within_m=0.06, within_deg=0.5)


def test_a_pair_taken_after_its_keyframe_is_carried_back():
    shift = (0.3, 0.1, 0.1)
    found = stereo.align(landmarks(10), landmarks(10, shift=shift))
    rendered.assert_aligned(found, shift, within_m=0.002, within_deg=0.02)


def test_other_places_and_covered_lenses_are_refused():
    for other in (landmarks(60), landmarks(10, gains=(0, 0)), landmarks(10, gains=(1, 0))):
        for found in (stereo.align(other, landmarks(10)), stereo.align(landmarks(10), other)):
            assert found is None or found.inliers < MIN_CLOSURE_INLIERS


def picture(size_m, seed):
    """Two depth cameras' landmarks of a picture 2 m ahead, and the pose between them."""
    rng, match_from_query = np.random.default_rng(seed), poses.from_planar(0.5, 0.9, -0.5)
    points = (2, 0, 0) + rng.uniform(-0.5, 0.5, (40, 3)) * (0, *size_m)
    sets = poses.transform(poses.invert(match_from_query), points), points
    codes, eyes = rng.integers(0, 256, (40, 32), np.uint8), np.outer([0, 1], [0, -0.9, 0])
    noisy = (points + rng.normal(0, 0.003, points.shape) for points in sets)
    return [Landmarks(points, codes, eyes, 0.005) for points in noisy], match_from_query


@pytest.mark.parametrize("seed", range(3))
def test_a_picture_gives_a_pose_and_a_strip_of_it_gives_none(seed):
    ends, true = picture((2.0, 1.2), seed)
    np.testing.assert_allclose(stereo.align(*ends).match_from_query, true, atol=0.04)
    assert stereo.align(*picture((0.02, 1.2), seed)[0]) is None


def test_the_one_match_that_holds_a_strip_still_is_the_lever():
    points = np.column_stack([np.full(30, 2.0), np.zeros(30), np.linspace(-0.8, 0.8, 30)])
    points[7] = 2.0, 0.4, 0.0
    ranges_m, every = np.linalg.norm(points, axis=1), np.arange(30)

    def rays(y_m):
        arms = points - (0, y_m, 0)
        return Rays(points - arms, arms / np.linalg.norm(arms, axis=1)[:, None], 0.005)

    bundle = Bundle(rays(0))
    bundle.inverse_depths = 1 / ranges_m
    view = bundle.add_view(np.eye(4), np.eye(6))
    for seen_by, y_m in (0, -0.9), (view, 0), (view, -0.9):
        bundle.add_observations(seen_by, every, rays(y_m))
    bundle.drop_most_influential(view, 1)
    assert np.setdiff1d(every, bundle.landmarks_of(view)).tolist() == [7]
