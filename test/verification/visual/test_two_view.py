from dataclasses import replace

import numpy as np
import pytest
from support.rendered import keyframe, pairs

from catslam_ros.geometry.camera import Camera
from catslam_ros.records.keyframes import Features
from catslam_ros.verification.methods import MIN_CLOSURE_INLIERS
from catslam_ros.verification.visual import two_view

pytestmark = pytest.mark.parametrize("calibrated", [True, False])


def compare(query, match, calibrated):
    if not calibrated:
        rig = tuple(Camera(camera.width, camera.height) for camera in query.rig)
        query, match = replace(query, rig=rig), replace(match, rig=rig)
    return two_view.compare(query, match, pairs(query, match))


@pytest.mark.parametrize(
    ("scenario", "offset"),
    [("town", (0.6, -0.4, 0.15)), ("campus", (0.5, 0.5, -0.2)), ("campus", (-0.4, 0.5, np.pi))],
)
def test_a_revisit_agrees(scenario, offset, calibrated):
    found = compare(keyframe(scenario, 10, offset), keyframe(scenario, 10), calibrated)
    assert found.inliers >= MIN_CLOSURE_INLIERS
    assert found.reversed is (None if scenario == "campus" and not calibrated else offset[2] > 3)


@pytest.mark.parametrize(
    ("scenario", "others"), [("town", (75, 100)), ("indoor", (50, 75)), ("campus", (75, 100))]
)
def test_other_places_are_refused(scenario, others, calibrated):
    for other in others:
        found = compare(keyframe(scenario, other), keyframe(scenario, 10), calibrated)
        assert found.inliers < MIN_CLOSURE_INLIERS


def test_a_blank_image_agrees_with_nothing(calibrated):
    match = keyframe("town", 10)
    assert compare(replace(match, features=Features()), match, calibrated).inliers == 0
