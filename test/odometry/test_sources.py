"""What holds for every source of odometry."""

from typing import get_args

import numpy as np
import pytest

from catslam_ros.config import Config, OdometryConfig
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.odometry.planarity import level_vote
from catslam_ros.odometry.protocol import UNMEASURED, Motion
from catslam_ros.odometry.sources import SOURCES
from catslam_ros.records.events import DepthFrame, Frame, OdometrySample, Sensors

LENS = Camera(64, 48, "pinhole", (50.0, 50.0), (31.5, 23.5))


def test_the_setting_offers_exactly_the_sources():
    assert set(get_args(OdometryConfig.model_fields["source"].annotation)) == {"auto", *SOURCES}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_any_event_is_taken_and_the_steps_lead_to_the_pose(source):
    odometry, motions = source(Config(), Sensors((LENS,), DepthCamera(LENS, LENS))), []
    scene = np.random.default_rng(0).integers(0, 255, (48, 80), np.uint8)
    for step in range(4):
        stamp_ns, image = step * 10**8, scene[:, step : step + 64].copy()
        depth = DepthFrame(stamp_ns, image, np.full(image.shape, 2, np.float32))
        sample = OdometrySample(stamp_ns, (1 + 0.1 * step, 0, 0, 0, 0, 0, 1))
        scan = Scan.from_ranges(stamp_ns, "laser", (0, 0, 0, 0, 0, 0, 1), 0, 0.1, [])
        found = [odometry.add(e) for e in (sample, depth, Frame(stamp_ns, (image,)), scan)]
        motions.append(next(filter(None, found)))
    path = np.array([motion.odom_from_base for motion in motions])
    steps = [motion.step for motion in motions[1:]]
    np.testing.assert_allclose(path[:-1] @ steps, path[1:], atol=1e-9)
    assert not np.allclose(path[0], path[-1])
    assert odometry.is_planar == (not (source.needs_pairs or source.needs_lidar))


def test_singular_information_gives_a_covariance_that_is_wide_only_along_the_corridor():
    along, across = np.array([[0.6, 0.8, 0, 0, 0, 0], [-0.8, 0.6, 0, 0, 0, 0]])
    information = 1e4 * (np.eye(6) - np.outer(along, along))
    covariance = Motion.of(0, np.eye(4), np.eye(4), information).covariance
    assert along @ covariance @ along == pytest.approx(UNMEASURED[0, 0])
    assert across @ covariance @ across == pytest.approx(1e-4)


@pytest.mark.parametrize(
    ("step", "is_level", "is_planar"),
    [
        ((1, 0, 0, 0, 0, 0.3), True, True),
        ((0, 0, 0.5, 0, 0, 0), True, False),
        ((1, 0, 0, 0.05, 0, 0), False, True),
    ],
    ids=["wheels", "lift", "EKF"],
)
def test_level_and_planar_are_told_apart(step, is_level, is_planar):
    odometry = SOURCES["external"](Config())
    for second, pose in enumerate(poses.from_motion([np.zeros(6), step])):
        odometry.add(OdometrySample(second * 10**9, tuple(poses.to_xyz_quat(pose))))
        motion = odometry.add(Frame(second * 10**9, ()))
    assert (level_vote(motion.covariance) > 0, odometry.is_planar) == (is_level, is_planar)
