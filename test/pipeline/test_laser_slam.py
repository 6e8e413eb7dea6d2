"""Mapping and localising by planar lasers, on made floor plans."""

import shutil
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.made_scans import FLAT, LAP, RING, ROOM, Drive, Laser, boxes
from support.ring_world import CORNERS, SENSORS, RingWorld, Wheeled

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.graph.consistency.evidence import ENOUGH_NATS, Support
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.closures import Appearance
from catslam_ros.records.events import Frame
from catslam_ros.sessions.map_matcher import MapMatcher, Proposal
from catslam_ros.storage.vocabulary_file import read_vocabulary

CONFIG = Config().updated({"odometry.source": "laser"})
LOCALISING = CONFIG.updated({"localize": True})
HALF = Laser(at=(0.2, 0, 0), view_deg=180)
TWINS = np.vstack(
    [RING, boxes((3, -1.5, 4, -0.8), (8, 6.8, 9, 7.5), (7, 1, 7.5, 1.5), (4.5, 4.5, 5, 5))]
)
"""Every place has features, and an exact twin."""


def run(drive, path=None, config=CONFIG, hint=None, events=None):
    """The frames that are keyframes."""
    with closing(Slam(config, read_vocabulary(), drive.sensors, path)) as slam:
        if hint:
            slam.pose_graph.suggest(poses.from_planar(*hint), None)
        frames = [frame for event in events or drive.events() for frame in slam.add(event)]
        return [frame for frame in frames + slam.flush() if frame.result]


def errors_m(drive, frames):
    """Of the poses that are said to be known."""
    known = (frame for frame in frames if frame.result.anchored)
    return [poses.distance_m(f.result.map_from_base - drive.truth(f.stamp_ns)) for f in known]


def true_closures(drive, frames):
    """It asserts that no accepted closure is false."""
    truth = {frame.result.keyframe: drive.truth(frame.stamp_ns) for frame in frames}
    closures = [closure for frame in frames for closure in frame.result.closures.accepted]
    for closure in closures:
        error = poses.invert(truth[closure.query]) @ truth[closure.match] @ closure.match_from_query
        assert poses.distance_m(error) < 0.1
        assert poses.angle_rad(error) < 0.03
    return closures


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    """Of the flat, by a whole and a half laser and by wheels alone; and of the twins."""
    folder = tmp_path_factory.mktemp("maps")
    by_wheels = Config().updated({"odometry.source": "external"})
    for name, drive, config in (
        ("flat", Drive(FLAT), CONFIG),
        ("half", Drive(FLAT, lasers=(HALF,)), CONFIG),
        ("wheels", Drive(FLAT), by_wheels),
        ("twins", Drive(TWINS), CONFIG),
    ):
        run(drive.go(*LAP, (4, 0)), folder / name, config)
    return folder


def test_scans_earn_nothing_from_the_odometry_and_never_outweigh_it():
    support = Support()
    support.add(0, Appearance(1.0, 0.25, is_shape_only=True), np.zeros(3))
    assert support.margin_nats(10.0) == 1.25 - ENOUGH_NATS
    for match in range(1, 100):
        support.add(match, Appearance(1.0, 0.4, is_shape_only=True), np.full(3, match))
    assert support.margin_nats(0.0) > 0 > support.margin_nats(-1.2)


@pytest.mark.parametrize(
    ("source", "length_m"), [("external", 20), ("external", 60), ("laser", 40), ("laser", 120)]
)
def test_identical_aisles_do_not_fold(source, length_m):
    shelves = [(1.5, y + 1, length_m - 1.5, y + 2) for y in range(0, 9, 3)]
    posts = [
        (x, y - 1, x + 0.3, y - 0.7) for x in range(3, length_m - 3, 4) for y in range(0, 12, 3)
    ]
    walls = boxes((-1.5, -1, length_m + 1.5, 10), *shelves, *posts)
    ends = [0, length_m]
    stops = [(ends[(aisle + end) % 2], 3 * aisle) for aisle in range(4) for end in (0, 1)][1:]
    drive = Drive(walls, lasers=(Laser(ticks=15, range_m=8),)).go(*stops)
    frames = run(drive, config=CONFIG.updated({"odometry.source": source}))
    true_closures(drive, frames)
    assert max(errors_m(drive, frames)) < 0.3


@pytest.mark.parametrize("start_s", [11.5, 19, 33])
def test_with_no_wheels_a_gap_at_a_corner_gives_no_wrong_pose(start_s):
    drive = Drive(FLAT, lasers=(HALF,), has_wheels=False).go(*LAP, *LAP[:2])
    frames = run(
        drive, events=[e for e in drive.events() if not 0 < e.stamp_ns / 1e9 - start_s < 4]
    )
    true_closures(drive, frames)
    assert max(errors_m(drive, frames)) < 0.15
    assert frames[-1].result.anchored


def test_a_robot_that_only_spins_stops_making_keyframes():
    drive = Drive(ROOM).go(*[(1e-3, 0), (0, 1e-3), (-1e-3, 0), (0, -1e-3)] * 5)
    assert 4 < len(run(drive)) < 10


@pytest.mark.parametrize("lasers", [(Laser(),), (HALF,)], ids=["whole", "half"])
def test_a_lap_closes_by_proximity_and_a_third_is_not_kept(lasers):
    drive = Drive(FLAT, lasers=lasers, veer_deg_m=-3.75, turn_scale=1.1).go(*LAP * 3)
    frames = run(drive)
    assert len(true_closures(drive, frames)) > len(frames) / 2
    assert max(errors_m(drive, frames)) < 0.08
    assert not any(frame.result.kept for frame in frames[-20:])


def test_the_particles_close_a_lap_by_the_descriptor_alone(monkeypatch):
    monkeypatch.setattr(MapMatcher, "nearby", lambda *_: Proposal())
    drive = Drive(FLAT, veer_deg_m=2).go(*LAP * 2)
    frames = run(drive)
    assert len(true_closures(drive, frames)) > len(frames) / 4
    assert "scans" in {frame.hypothesis.found_by for frame in frames if frame.closure}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("walls", [RING, TWINS], ids=["bare", "twins"])
def test_a_symmetric_building_does_not_fold(walls, seed):
    drive = Drive(walls, veer_deg_m=3 * seed - 3, seed=seed, has_wheels=seed != 1).go(*LAP, (12, 0))
    frames = run(drive, config=CONFIG.updated({"seed": seed}))
    assert true_closures(drive, frames)
    assert max(errors_m(drive, frames)) < 0.1


def test_another_floor_of_the_same_plan_is_not_closed():
    drive = Drive(FLAT).go(*LAP)
    lift_s = drive.end_s
    drive.wait(6).go(*LAP)

    def lifted(event):
        height_m = np.clip(0.5 * (event.stamp_ns / 1e9 - lift_s), 0, 3)
        return replace(event, xyz_quat=(*event.xyz_quat[:2], height_m, *event.xyz_quat[3:]))

    frames = run(drive, events=[e if isinstance(e, Scan) else lifted(e) for e in drive.events()])
    is_upstairs = [frame.stamp_ns / 1e9 > lift_s + 3 for frame in frames]
    closures = [closure for frame in frames for closure in frame.result.closures.accepted]
    assert all(is_upstairs[closure.query] == is_upstairs[closure.match] for closure in closures)


@pytest.mark.parametrize("name", ["flat", "half", "wheels"])
@pytest.mark.parametrize("start", [(5, 0.3, 3.0), (12.2, 4, -1.2), (6, 5.8, 0.4)], ids=str)
def test_a_parked_robot_is_found_with_no_hint_and_followed_against_the_mapped_way(
    maps, name, start
):
    stops = LAP[2::-1] + LAP[3:]
    first = {5: 3, 12.2: 2, 6: 1}[start[0]]
    drive = Drive(FLAT, start, veer_deg_m=3, seed=1).go(*stops[first:], *stops[:first])
    frames = run(drive, maps / name, LOCALISING)
    # Half a laser has mapped too little of what one whole scan sees, so it takes a few more.
    assert all(frame.result.anchored for frame in frames[8 * (name == "half") :])
    assert max(errors_m(drive, frames)) < 0.08


@pytest.mark.parametrize("shift_m", [0.1, 0.25, 0.5, 1.0])
def test_moved_furniture_does_not_move_the_robot(maps, shift_m):
    walls = FLAT.copy()
    walls[len(RING) : len(RING) + 16] += shift_m * np.repeat([1, -1, 1j, -1], 4)[:, None]
    drive = Drive(walls, (0, 1, -1.5), veer_deg_m=3).go((0, 0), *LAP)
    frames = run(drive, maps / "flat", LOCALISING, hint=(0.3, 1.2, -1.4))
    assert all(frame.result.anchored for frame in frames)
    assert max(errors_m(drive, frames)) < 0.08


def test_among_twins_there_is_no_pose_without_a_hint_and_an_exact_one_with(maps):
    drive = Drive(TWINS, (5, 0.2, 0.2)).go(*LAP, (8, 0))
    assert errors_m(drive, run(drive, maps / "twins", LOCALISING)) == []
    frames = run(drive, maps / "twins", LOCALISING, hint=(6.1, -0.4, -0.3))
    assert not any(frame.result.is_unconfirmed for frame in frames)
    assert len(errors := errors_m(drive, frames)) == len(frames)
    assert max(errors) < 0.08


def test_a_map_that_lacks_the_place_gives_no_pose(maps):
    drive = Drive(ROOM).go((2, 0), (2, 2), (-1, 2), (-1, -1), (4, -1))
    frames = run(drive, maps / "flat", LOCALISING)
    assert not any(frame.result.anchored or frame.result.closures.accepted for frame in frames)


def test_a_wrong_hint_is_given_up_for_the_true_place(maps):
    drive = Drive(FLAT, (5, 0, 0)).go(*LAP)
    frames = run(drive, maps / "flat", LOCALISING, hint=(0, 3, 1.5))
    assert frames[0].result.is_unconfirmed
    assert len(errors := errors_m(drive, frames[6:])) == len(frames) - 6
    assert max(errors) < 0.08


def test_a_hint_at_a_place_with_the_same_walls_is_given_up_by_its_furniture(maps):
    drive = Drive(FLAT, (5, 0, 0)).go(*LAP)
    frames = run(drive, maps / "flat", LOCALISING, hint=(7, 6, np.pi))
    assert frames[0].result.is_unconfirmed
    assert len(errors := errors_m(drive, frames[6:])) == len(frames) - 6
    assert max(errors) < 0.08


def test_so_is_such_a_place_to_which_the_robot_was_carried_unnoticed(maps):
    drive = Drive(FLAT, (1, 0, 0)).go((5, 0)).carry(7, 6, np.pi).go((0, 6), (0, 0), (8, 0))
    frames = run(drive, maps / "flat", LOCALISING)
    assert len(errors := errors_m(drive, frames[10:])) == len(frames) - 10
    assert max(errors) < 0.08


@pytest.mark.parametrize("config", [CONFIG, LOCALISING], ids=["mapping", "localising"])
@pytest.mark.parametrize("place", [(12, 4, 1), (6, 6, 2.5)], ids=str)
def test_a_robot_that_was_carried_is_found_again_within_a_second(maps, tmp_path, config, place):
    drive = Drive(FLAT, (1, 0, 0)).go((5, 0)).carry(*place)
    carried_s = drive.end_s
    frames = run(
        drive.wait(1.5).go((12, 6), (12, 0)), shutil.copy(maps / "flat", tmp_path / "map"), config
    )
    after = [frame for frame in frames if frame.stamp_ns / 1e9 > carried_s]
    assert after[0].stamp_ns / 1e9 < carried_s + 1
    assert all(frame.result.anchored for frame in after)
    assert max(errors_m(drive, frames)) < 0.08


def ring_lap(slam, robot, goals, is_dark=False):
    """With a camera too. Returns each keyframe's result, with the error of its pose."""
    results = []
    for goal in goals:
        while robot.steer(robot.truth, goal):
            for event in robot.events():
                if is_dark and isinstance(event, Frame):
                    event = replace(event, images=(0 * event.images[0],))
                done = (frame.result for frame in slam.add(event) if frame.result)
                results += [(each, robot.error(each.map_from_base)[0]) for each in done]
    return results


@pytest.fixture(scope="module")
def ring_map(tmp_path_factory):
    path = tmp_path_factory.mktemp("ring") / "map"
    with closing(Slam(CONFIG, read_vocabulary(), SENSORS, path)) as slam:
        robot = Wheeled(RingWorld())
        list(map(slam.add, robot.events()))
        ring_lap(slam, robot, [*CORNERS[1:], *CORNERS[:2]])
    return path


@pytest.mark.parametrize("goals", [CORNERS[1:], CORNERS[::-1]], ids=["as mapped", "backwards"])
def test_the_laser_keeps_the_robot_on_the_map_once_the_lights_are_out(ring_map, goals):
    with closing(Slam(LOCALISING, read_vocabulary(), SENSORS, ring_map)) as slam:
        robot = Wheeled(RingWorld())
        ring_lap(slam, robot, [(2, 0)])
        results = ring_lap(slam, robot, [(0, 0), *goals], is_dark=True)
    assert all(result.anchored and error_m < 0.08 for result, error_m in results)
    assert sum(len(result.closures.accepted) for result, _ in results) > 0.9 * len(results)


def test_the_camera_overrules_a_hint_at_the_twin_that_the_laser_confirms(ring_map):
    with closing(Slam(LOCALISING, read_vocabulary(), SENSORS, ring_map)) as slam:
        slam.pose_graph.suggest(poses.from_planar(4.7, 3, np.pi), None)
        results = ring_lap(slam, Wheeled(RingWorld()), [*CORNERS[1:], CORNERS[0]])
    assert all(result.anchored and error_m < 0.08 for result, error_m in results[20:])


def test_the_camera_refuses_a_floor_of_the_same_plan_that_odometry_cannot_tell():
    robot = Wheeled(RingWorld())
    with closing(Slam(CONFIG, read_vocabulary(), SENSORS)) as slam:
        downstairs = len(ring_lap(slam, robot, [*CORNERS[1:], CORNERS[0]]))
        robot.world._paper = np.roll(robot.world._paper[::-1], 333, axis=1)
        results = ring_lap(slam, robot, CORNERS[1:])
    # The robot still turns at the first three, where the camera has no view to compare.
    across = [c for r, _ in results[3:] for c in r.closures.accepted if c.match < downstairs - 5]
    assert not across
    assert sum(result.closures.reason == "sensors disagree" for result, _ in results) > 20
