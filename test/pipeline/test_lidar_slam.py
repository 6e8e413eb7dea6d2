"""Mapping and localising by a simulated lidar, with no camera."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.made_lidar import Lidar, building, events, hand_held, indoors, sensors_of
from support.made_scans import FLAT, LAP, RING, ROOM, Drive, boxes

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.pipeline.slam import Slam
from catslam_ros.sessions.map_matcher import MapMatcher, Proposal
from catslam_ros.storage.vocabulary_file import read_vocabulary

CONFIG = Config().updated({"odometry.source": "lidar"})
LOCALISING = CONFIG.updated({"localize": True})
LIDAR = Lidar(elevations_deg=tuple(range(-30, 31, 4)), columns=360, rate_hz=4, span_s=(0, 0))
TWINS = np.vstack(
    [RING, boxes((3, -1.5, 4, -0.8), (8, 6.8, 9, 7.5), (7, 1, 7.5, 1.5), (4.5, 4.5, 5, 5))]
)
FAST = {"speed_m_s": 1.5, "turn_rad_s": 1.5}


def run(drive, path=None, config=CONFIG, has_wheels=False, hint=None):
    """The frames that are keyframes."""
    with closing(Slam(config, read_vocabulary(), sensors_of(LIDAR), path)) as slam:
        if hint:
            slam.pose_graph.suggest(poses.from_planar(*hint), None)
        stream = events(drive, LIDAR, has_wheels=has_wheels)
        frames = [frame for event in stream for frame in slam.add(event)]
        return [frame for frame in frames + slam.flush() if frame.result]


def errors_m(drive, frames):
    """Of the poses that are said to be known."""
    known = ((f.result.map_from_base, f.stamp_ns) for f in frames if f.result.anchored)
    return [poses.distance_m(pose - drive.truth_at(np.array(ns))) for pose, ns in known]


def true_closures(drive, frames):
    """It asserts that no accepted closure is false."""
    truth = {frame.result.keyframe: drive.truth_at(np.array(frame.stamp_ns)) for frame in frames}
    closures = [closure for frame in frames for closure in frame.result.closures.accepted]
    for closure in closures:
        error = poses.invert(truth[closure.query]) @ truth[closure.match] @ closure.match_from_query
        assert poses.distance_m(error) < 0.15
        assert poses.angle_rad(error) < 0.05
    return closures


def lap(walls, *more, seed=0):
    return indoors(Drive(walls).go(*LAP, *more, **FAST), seed)


def mapped(walls, folder):
    drive = lap(walls, (8, 0))
    frames = run(drive, folder / "map")
    assert len(true_closures(drive, frames)) >= 5
    assert max(errors_m(drive, frames)) < 0.15
    return folder / "map"


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    return mapped(FLAT, tmp_path_factory.mktemp("flat"))


def test_a_lap_closes_and_the_robot_is_found_in_its_map_against_the_mapped_way(flat):
    drive = indoors(Drive(FLAT, (6, 5.8, 0.4)).go((12, 6), (12, 1), **FAST), seed=1)
    frames = run(drive, flat, LOCALISING)
    assert all(frame.result.anchored for frame in frames[1:])
    assert max(errors_m(drive, frames)) < 0.15


def test_so_is_a_lidar_that_is_carried_by_hand(flat):
    drive = hand_held(indoors(Drive(FLAT, (5, 0, 0)).go((12, 0), (12, 3)), seed=2), size=0.6)
    frames = run(drive, flat, LOCALISING)
    assert all(frame.result.anchored for frame in frames[3:])
    assert max(errors_m(drive, frames)) < 0.15


def test_a_map_that_lacks_the_place_gives_no_pose(flat):
    frames = run(indoors(Drive(ROOM).go((2, 0), (2, 2), (-1, 2), **FAST)), flat, LOCALISING)
    assert not any(frame.result.anchored or frame.result.closures.accepted for frame in frames)


def test_the_particles_close_a_lap_by_the_descriptor_alone(monkeypatch):
    monkeypatch.setattr(MapMatcher, "nearby", lambda *_: Proposal())
    # In a ring that is nearly its own twin, the particles stay with the twin that they met first.
    drive = lap(np.vstack([FLAT, boxes((3, 0.7, 9, 1.5), (-1.5, 1, -0.6, 5))]), *LAP[:2], seed=3)
    frames = run(drive)
    assert len(true_closures(drive, frames)) >= 5
    assert "scans" in {frame.hypothesis.found_by for frame in frames if frame.closure}


def test_twins_do_not_fold_and_give_a_pose_only_with_a_hint(tmp_path):
    path = mapped(TWINS, tmp_path)
    drive = indoors(Drive(TWINS, (5, 0.2, 0.2)).go((11, 0), **FAST))
    assert errors_m(drive, run(drive, path, LOCALISING)) == []
    frames = run(drive, path, LOCALISING, hint=(5.8, -0.3, -0.1))
    assert len(errors := errors_m(drive, frames)) == len(frames)
    assert max(errors) < 0.15


def test_another_floor_of_the_same_plan_is_neither_closed_nor_taken_for_this_one(tmp_path):
    route = Drive(FLAT).go((12, 0), (12, 3), (12, 0), (0, 0), **FAST)
    lift_s = route.end_s - 1
    drive = indoors(route.wait(4).go((12, 0), (12, 3), **FAST))
    # The lift's car looks the same all the way up, and only the wheels report the climb.
    times_s = (drive.stamps_ns - drive.stamps_ns[0]) / 1e9
    drive.odometry[:, 2, 3] = np.clip(times_s - lift_s - 0.5, 0, 3)
    frames = run(drive, tmp_path / "map", has_wheels=True)
    is_upstairs = [frame.result.map_from_base[2, 3] > 1.5 for frame in frames]
    assert frames[-1].result.map_from_base[2, 3] == pytest.approx(3, abs=0.2)
    closures = [closure for frame in frames for closure in frame.result.closures.accepted]
    assert all(is_upstairs[closure.query] == is_upstairs[closure.match] for closure in closures)
    again = replace(indoors(Drive(FLAT, (3, 0, 0)).go((9, 0), **FAST)), world=building(FLAT))
    assert errors_m(again, run(again, tmp_path / "map", LOCALISING)) == []
