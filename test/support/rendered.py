"""Keyframes rendered at chosen true poses, for the tests of appearance and verification."""

from functools import cache

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.appearance.features import FeatureExtractor
from catslam_ros.geometry import poses
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.simulation.scenarios import simulate
from support.factories import make_keyframe

use_one_thread()
drive = cache(simulate)


def true_pose(scenario, frame, offset=(0, 0, 0)):
    """`offset` is x, y and yaw from where the robot drove."""
    return drive(scenario).truth[frame] @ poses.from_planar(*offset)


def image(scenario, camera, frame, offset=(0, 0, 0)):
    """A view from off the path is a minute later, so its light and noise differ."""
    later = any(offset)
    pose = true_pose(scenario, frame, offset)
    return drive(scenario).world.image(camera, pose, 60.0 * later, 2 * frame + later)


@cache
def keyframe(scenario, frame, offset=(0, 0, 0)):
    rig, odometry = drive(scenario).rig, drive(scenario).odometry[frame]
    images = [image(scenario, camera, frame, offset) for camera in rig]
    return make_keyframe(frame, odometry, features=FeatureExtractor(800).extract(images), rig=rig)


def pairs(query, match):
    return hamming.match(query.features.descriptors, match.features.descriptors)


def assert_aligned(found, offset, within_m, within_deg):
    error = poses.to_motion(poses.invert(found.match_from_query) @ poses.from_planar(*offset))
    assert np.linalg.norm(error[:3]) < within_m
    assert np.degrees(np.linalg.norm(error[3:])) < within_deg
    assert error @ np.linalg.solve(found.covariance, error) < 22.5  # chi-squared(6) at 99.9%
