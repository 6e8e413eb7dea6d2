"""Rendered laps with one camera, and wheels that end a lap 75 degrees out."""

from contextlib import closing

import numpy as np
import pytest
from support import veering_robot as robot
from support.veering_robot import LAP, LENS, Wheels

from catslam_ros.api import LoopCloser
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.pipeline.slam import Sensing, Slam
from catslam_ros.records.events import Device, Sensors
from catslam_ros.storage.drive_log import RunReader
from catslam_ros.storage.vocabulary_file import read_vocabulary

SETTINGS = {"odometry.source": "external", "detector.model": "off"}
PATH = robot.path([*LAP, *LAP[:2]])
REPORTED = Wheels(turn_scale=0.9, veer_deg_m=-4).report(PATH)


@pytest.fixture(scope="module")
def images():
    return robot.images(PATH)


@pytest.fixture(scope="module")
def map_path(images, tmp_path_factory):
    path = tmp_path_factory.mktemp("veering") / "map.catslam"
    config = Config().updated(SETTINGS)
    with closing(Slam(config, read_vocabulary(), Sensors((LENS,)), path, logged=True)) as slam:
        for event in robot.events(REPORTED, images):
            slam.add(event)
        slam.flush()
    return path


def poses_of(path, stamps_ns):
    return np.array([robot.pose_at(path, robot.tick_of(ns)) for ns in stamps_ns])


def worst_m(found, stamps_ns):
    return np.linalg.norm((found - poses_of(PATH, stamps_ns))[:, :3, 3], axis=1).max()


def test_the_loop_closes_and_the_odometry_is_logged_as_it_came(map_path):
    with closing(RunReader(map_path)) as run:
        stamps_ns, odom_from_base, map_from_base = run.frames
        assert len(run.closures()) >= 10
        assert worst_m(map_from_base, stamps_ns) < 0.15
        assert odom_from_base == pytest.approx(poses_of(REPORTED, stamps_ns))
        assert run.odom_from_keyframes == pytest.approx(poses_of(REPORTED, run.stamps_ns))


def test_other_bad_wheels_are_localised_in_that_map(images, map_path):
    reported = Wheels(turn_scale=1.1, veer_deg_m=3).report(PATH)
    stamps_ns = [robot.START_NS + tick * robot.TICK_NS for tick in images]
    found = []
    with closing(
        LoopCloser(LENS, settings=SETTINGS | {"localize": True}, map_path=map_path)
    ) as closer:
        for stamp_ns, (tick, image) in zip(stamps_ns, images.items(), strict=True):
            closer.add(stamp_ns, image, robot.pose_at(reported, tick))
            found.append(closer.pose())
    assert worst_m(np.array(found[10:]), stamps_ns[10:]) < 0.15


def test_a_restarted_word_quantiser_carries_on_from_the_mended_pose(images):
    config, words = Config().updated(SETTINGS), read_vocabulary()
    events = list(robot.events(REPORTED, images))
    keyframes = []
    with closing(Slam(config, words)) as slam:
        for part in events[:500], events[500:900]:
            sensing = Sensing(config, words, Sensors((LENS,)))
            done = [slam.process(frame) for event in part for frame in sensing.add(event)]
            keyframes += [frame.keyframe for frame in done if frame.keyframe]
    assert {keyframe.session for keyframe in keyframes} == {0}
    last = keyframes[-1]
    true = poses_of(PATH, [last.stamp_ns])[0]
    assert poses.distance_m(last.odom_from_base - true) < 0.25
    assert poses.distance_m(last.unmended - true) > 1


def test_the_camera_takes_over_from_an_imu_that_is_silent(images):
    sensors = Sensors((LENS,), devices=(Device("imu", "imu"),))
    with closing(Slam(Config().updated(SETTINGS), read_vocabulary(), sensors)) as slam:
        frames = [frame for event in robot.events(REPORTED, images) for frame in slam.add(event)]
        stamps_ns = [frame.stamp_ns for frame in frames + slam.flush() if frame.keyframe]
        assert worst_m(slam.pose_graph.poses()[1], stamps_ns) < 0.3
