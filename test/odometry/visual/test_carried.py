"""Stereo odometry with the robot's body in view, from the first step on."""

from dataclasses import replace

import numpy as np
import pytest
from support import rendered
from support.made_decks import clutter, with_deck
from support.visual_odometry import Tracked

from catslam_ros.appearance.static_mask import StaticMask
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.visual.corners import Pair, detect, follow
from catslam_ros.odometry.visual.stereo_motion import is_carried

LEFT = Camera(
    320, 240, "pinhole", (250, 250), (159.5, 119.5), mount=(0, 0, 1, *LOOKING_FORWARD[3:])
)
CAMERA = StereoCamera(LEFT, replace(LEFT, mount=(0, -0.2, 1, *LOOKING_FORWARD[3:])))


def view(ahead_m, step, side):
    lens, pose = (CAMERA.left, CAMERA.right)[side], rendered.true_pose("town", 10, (ahead_m, 0, 0))
    return rendered.drive("town").world.image(lens, pose, 0.0, 2 * step + side)


def track(ahead_m):
    """The worst error in metres, and the mask at the end."""
    mask, errors_m = StaticMask(), []
    odometry = Tracked(CAMERA, mask=mask)
    for step, x_m in enumerate(ahead_m):
        pair = (with_deck(view(x_m, step, side), 2 * step + side, 50 * side) for side in (0, 1))
        found = odometry.update(step * 10**8, *pair).odom_from_base
        errors_m.append(poses.distance_m(poses.from_planar(-x_m, 0, 0) @ found))
    return max(errors_m), mask.mask


@pytest.mark.parametrize(
    "ahead_m",
    [0.3 * np.arange(14), 0.002 * np.arange(-4, 28).clip(0) ** 2, 0.02 * np.arange(30)],
    ids=["flying start", "pulling away", "slow"],
)
def test_a_deck_does_not_hold_the_odometry_back(ahead_m):
    assert track(ahead_m)[0] < 0.02


def test_the_deck_is_masked_after_a_few_metres():
    mask = track(0.4 * np.arange(10))[1]
    assert mask[-30:].mean() > 0.9
    assert not mask[:75].any()


@pytest.mark.parametrize("van_px", [1, 6])
def test_the_ground_before_a_passing_van_is_not_taken_for_a_deck(van_px):
    def pair(step):
        images = [view(0.0, step, side) for side in (0, 1)]
        for side, image in enumerate(images):
            start = 60 + van_px * step - 10 * side
            image[70:165, start : start + 200] = clutter(95, 200, size_px=16)
        return Pair(*images)

    before = detect(pair(0), np.empty((0, 2)), 0)
    after = follow(CAMERA, before, pair(0), pair(1), np.eye(4))
    rng = np.random.default_rng(0)
    assert not is_carried(CAMERA, before.among(after.ids), after, np.eye(4), rng).any()
