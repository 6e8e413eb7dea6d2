"""The covariance is honest on the real recordings whose truth is exact."""

from functools import cache

import numpy as np
import pytest
from support.visual_odometry import MOTION_CAPTURE_SIGMAS, share_within

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.odometry.protocol import CovarianceChain
from catslam_ros.odometry.visual.source import VisualOdometry
from catslam_ros.records.events import PairFrame
from catslam_ros.sources.recording import open_recording


@cache
def tracked(data, name):
    """The estimates, their poses and the true ones."""
    recording = open_recording(data / name)
    odometry = VisualOdometry(Config(), recording.sensors)
    found = [odometry.add(event) for event in recording.events() if isinstance(event, PairFrame)]
    truth = poses.from_xyz_quat(np.loadtxt(data / "truth" / f"{name}.tum")[:, 1:])
    truth = truth @ poses.invert(recording.sensors.stereo.left.base_from_camera)
    return found, np.array([motion.odom_from_base for motion in found]), truth


def chained(motions):
    chain = CovarianceChain()
    for motion in motions:
        chain.add(motion.odom_from_base, motion.covariance)
    return chain.at(motions[-1].odom_from_base)


@pytest.mark.parametrize(
    ("name", "span", "truth_sigmas"),
    [
        ("tum-fr1-desk", 1, MOTION_CAPTURE_SIGMAS),
        ("euroc-mh01-imu", 1, (0, 0)),
        ("euroc-mh01-imu", 20, (0, 0)),  # Its keyframes are this far apart, but too few to count.
    ],
)
def test_most_steps_but_not_all_lie_within_their_ellipsoid(data, name, span, truth_sigmas):
    found, path, truth = tracked(data, name)
    covariances = [chained(found[end - span + 1 : end + 1]) for end in range(span, len(found))]
    steps = (poses.invert(own[:-span]) @ own[span:] for own in (path, truth))
    assert 0.9 <= share_within(*steps, np.array(covariances), truth_sigmas) <= 0.99
