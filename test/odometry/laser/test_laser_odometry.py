"""The laser odometry stage, on made floor plans."""

from dataclasses import replace

import numpy as np
import pytest
from support.made_scans import CORRIDOR, FLAT, LAP, ROOM, Drive, Laser, boxes, sample

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.planar import se2
from catslam_ros.odometry.protocol import CovarianceChain
from catslam_ros.pipeline.odometry import OdometryStage
from catslam_ros.records.events import OdometrySample

LASER = Config().updated({"odometry.source": "laser"})
ZIGZAG = [(2, 0), (2, 2), (-1, 2), (-1, -1), (4, -1)]
FRONT, REAR = Laser("front", (0.3, 0, 0), 180), Laser("rear", (-0.3, 0.1, np.pi), 180, 4, 1)


def given(events, stage=None):
    stage = stage or OdometryStage(LASER)
    return [each for event in events for each in stage.substitute(event)] + stage.flush()


def samples(events, stage=None):
    return [each for each in given(events, stage) if isinstance(each, OdometrySample)]


def error_m(drive, found):
    gaps = (np.array(s.xyz_quat[:2]) - drive.pose_at(s.stamp_ns / 1e9)[:2] for s in found)
    return max(map(np.linalg.norm, gaps))


def assert_follows(drive, events=None, within_m=0.03):
    found = samples(events or drive.events())
    assert error_m(drive, found) < within_m
    assert not any(each.is_unrelated for each in found)
    assert found[-1].stamp_ns / 1e9 > drive.end_s - 0.3
    return found


@pytest.mark.parametrize(
    "robot",
    [
        {"veer_deg_m": -3.75, "turn_scale": 1.1},
        {"veer_deg_m": 10, "turn_scale": 0.7},
        {"has_wheels": False},
        {"lasers": (FRONT,), "veer_deg_m": 4},
        {"lasers": (FRONT, REAR), "veer_deg_m": 4},
        {"lasers": (FRONT, REAR), "has_wheels": False},
        {"lasers": (FRONT, replace(REAR, ticks=5, delay_ticks=0))},
        {"lasers": (Laser(at=(0.2, 0.1, 1.5), is_upside_down=True),)},
    ],
    ids=str,
)
def test_a_lap_is_followed_whatever_the_wheels_and_the_lasers(robot):
    assert_follows(Drive(FLAT, **robot).go(*LAP), within_m=0.06)


@pytest.mark.parametrize("order", [1, -1, 0])
@pytest.mark.parametrize("has_wheels", [True, False])
def test_sweeps_are_deskewed_in_whatever_order_the_beams_truly_came(order, has_wheels):
    laser = Laser(ticks=8, sweep=1, order=order)
    drive = Drive(ROOM, lasers=(laser,), has_wheels=has_wheels).go(*ZIGZAG, turn_rad_s=1.5)
    off_m = []
    for scan, pose in zip(*(lambda g: (g[1::2], g[::2]))(given(drive.events())), strict=False):
        if isinstance(scan, Scan):
            points = poses.transform(poses.from_xyz_quat(pose.xyz_quat), scan.points) @ [1, 1j, 0]
            start, end = ROOM.T[:, :, None]
            along = ((points - start) / (end - start)).real.clip(0, 1)
            off_m.append(np.abs(start + along * (end - start) - points).min(axis=0))
    assert len(off_m) > 100
    assert np.quantile(np.concatenate(off_m), 0.98) < 0.1


def test_the_covariance_shows_a_corridors_weak_axis_and_the_wheels_fill_it():
    drive = Drive(CORRIDOR, veer_deg_m=4).go((10, 0))
    chain = CovarianceChain()
    for each in assert_follows(drive, within_m=0.05):
        chain.add(each.xyz_quat, each.step_covariance)
    along_m, across_m = np.sqrt(np.diag(chain.at(drive.truth(10**18)))[:2])
    assert along_m == pytest.approx(0.05 * 10**0.5, rel=0.1)
    assert across_m < along_m / 3


def test_someone_who_walks_ahead_in_a_bare_corridor_is_not_followed():
    drive = Drive(CORRIDOR).go((10, 0))
    ahead = drive.events(lambda t: [(t + 1, -0.2, t + 1.3, 0.2)] if t > 2 else [])
    assert_follows(drive, list(ahead), within_m=0.3)


@pytest.mark.parametrize("start_s", [2.5, 3.2, 4.1, 6.4, 7.3])
@pytest.mark.parametrize("fault", ["gap", "cover", "stall", "reset", "silence"])
def test_three_seconds_of_a_fault_in_a_turn_are_survived(fault, start_s):
    drive = Drive(ROOM, lasers=(FRONT,), turn_scale=1.15, veer_deg_m=3).go(*ZIGZAG)
    events, held = [], None
    for event in drive.events():
        since_s = event.stamp_ns / 1e9 - start_s
        is_scan = isinstance(event, Scan)
        held = event if not is_scan and since_s < 0 else held
        if fault == "reset" and not is_scan and since_s >= 0:
            ends = (se2.of_values(each.xyz_quat) for each in (held, event))
            event = sample(event.stamp_ns, se2.between(*ends))
        elif 0 <= since_s < 3 and is_scan == (fault in ("gap", "cover")):
            if fault in ("gap", "silence"):
                continue
            changes = {"points": event.points / 20} if is_scan else {"xyz_quat": held.xyz_quat}
            event = replace(event, **changes)
        events.append(event)
    found = samples(events)
    assert not any(each.is_unrelated for each in found)
    assert error_m(drive, [s for s in found if s.stamp_ns / 1e9 > start_s + 3.3]) < 0.05
    assert np.diff([each.stamp_ns for each in found]).max() < 0.15e9


def test_wheels_that_count_reversing_as_forward_are_overruled():
    drive = Drive(ROOM).go((3, 0)).go((-2, 0), backs_up=True)
    events = [
        sample(e.stamp_ns, (max(e.stamp_ns / 1e9 - 1.3, 0), 0, 0)) if hasattr(e, "xyz_quat") else e
        for e in drive.events()
    ]
    at_scans = [each for each in samples(events) if each.stamp_ns % 10**8 == 0]
    assert len(at_scans) > 80
    assert error_m(drive, at_scans) < 0.03


def test_height_and_tilt_are_the_wheels():
    def lifted(event):
        rise_m = 0.5 * (event.stamp_ns / 1e9 - 1)
        pose = poses.from_xyz_quat(event.xyz_quat) @ poses.from_motion([0, 0, rise_m, 0, 0.03, 0])
        return replace(event, xyz_quat=tuple(poses.to_xyz_quat(pose).tolist()))

    drive = Drive(ROOM, veer_deg_m=5).go((4, 0))
    last = assert_follows(drive, [e if isinstance(e, Scan) else lifted(e) for e in drive.events()])[
        -1
    ]
    assert last.xyz_quat[2] == pytest.approx(0.5 * (last.stamp_ns / 1e9 - 1))
    assert poses.from_xyz_quat(last.xyz_quat)[2, 0] == pytest.approx(-np.sin(0.03))


@pytest.mark.parametrize("has_wheels", [True, False])
@pytest.mark.parametrize("place", [(12, 4, 1), (6, 6, 2.5), (0, 5, -0.6)])
def test_a_kidnap_is_noticed_within_a_second(place, has_wheels):
    drive = Drive(FLAT, has_wheels=has_wheels).go((5, 0)).carry(*place)
    carried_s = drive.end_s
    (noticed,) = (each for each in samples(drive.wait(3).events()) if each.is_unrelated)
    assert 0 < noticed.stamp_ns / 1e9 - carried_s < 1


@pytest.mark.parametrize("gap_m", [0.4, 1.0, 2.0])
def test_a_door_that_shuts_before_the_robot_is_no_kidnap(gap_m):
    drive = Drive(FLAT, lasers=(FRONT,)).go((3, 0)).wait(4)
    door = [(3.3 + gap_m, -1.5, 3.4 + gap_m, 1.5)]
    assert_follows(drive, list(drive.events(lambda t: door * (5 < t < 7))), within_m=0.1)


def test_without_a_level_laser_the_wheels_are_passed_on():
    drive = Drive(ROOM).go(*ZIGZAG)
    upright = (0, 0, 1, 0.5**0.5, 0, 0, 0.5**0.5)
    events = [replace(e, mount=upright) if isinstance(e, Scan) else e for e in drive.events()]
    stage = OdometryStage(LASER)
    passed = [each for event in events for each in stage.substitute(event)]
    assert [e for e in passed if isinstance(e, Scan)] == [e for e in events if isinstance(e, Scan)]
    found = [each for each in passed if isinstance(each, OdometrySample)]
    assert error_m(drive, found) < 1e-6
    assert found[-1].stamp_ns / 1e9 > drive.end_s - 0.1
    assert "the wheels carry the pose" in stage.warnings["laser"]


@pytest.mark.parametrize("lag_s", [0.1, 0.4, 1.5])
def test_scans_that_come_late_give_the_same_poses(lag_s):
    events = list(Drive(ROOM, veer_deg_m=4).wait(2).go(*ZIGZAG).events())
    late = sorted(events, key=lambda e: e.stamp_ns + 1e9 * lag_s * isinstance(e, Scan))
    stage = OdometryStage(LASER)
    first, second = (samples(events)[-1], samples(late, stage)[-1])
    assert second.xyz_quat == pytest.approx(first.xyz_quat, abs=0.005)
    assert sum(stage.dropped.values()) <= 15 * lag_s


def test_a_scan_stamped_zero_or_out_of_order_is_named_and_changes_nothing():
    events = list(Drive(ROOM).go((3, 0)).events())
    scans = [row for row, event in enumerate(events) if isinstance(event, Scan)]
    faulty = events.copy()
    faulty.insert(scans[25], replace(events[scans[25]], stamp_ns=0))
    faulty.insert(scans[20], events[scans[17]])
    stage = OdometryStage(LASER)
    assert samples(faulty, stage)[-1].xyz_quat == samples(events)[-1].xyz_quat
    assert stage.dropped == {"scans that came out of order": 1, "scan with a stray stamp": 1}


@pytest.mark.parametrize("mark", [np.nan, 0])
def test_returns_that_are_marked_as_missing_stay_so(mark):
    def marked(scan):
        points = scan.points.copy()
        points[::20] = mark
        return replace(scan, points=points)

    drive = Drive(ROOM, lasers=(Laser(sweep=1),), veer_deg_m=5).go(*ZIGZAG)
    events = [marked(e) if isinstance(e, Scan) else e for e in drive.events()]
    assert error_m(drive, samples(events)) < 0.05
    for scan in (each for each in given(events) if isinstance(each, Scan)):
        np.testing.assert_equal(scan.points[::20, 0], mark)


def test_with_no_wheels_a_bare_corridor_is_named_and_the_guess_is_bounded():
    walls = boxes((-2, -1, 99, 1.2))
    drive = Drive(walls, lasers=(Laser(ticks=10, range_m=5),), has_wheels=False).go((6, 0)).wait(60)
    stage = OdometryStage(LASER)
    found = samples(drive.events(), stage)
    assert "the pose is a guess" in stage.warnings["laser"]
    assert error_m(drive, found) < 12 < np.sqrt(sum(each.step_covariance[0, 0] for each in found))


@pytest.mark.parametrize(("gap_m", "pace"), [(1, 1), (2, 1), (4, 0.7), (0.7, 1.3)])
def test_a_person_who_walks_ahead_in_a_bare_corridor_does_not_stop_the_robot(gap_m, pace):
    drive = Drive(CORRIDOR).go((10, 0))

    def person(time_s):
        x_m = gap_m + pace * drive.pose_at(time_s)[0]
        return [(x_m, -0.25, x_m + 0.3, 0.25)]

    stage = OdometryStage(LASER)
    assert error_m(drive, samples(drive.events(person), stage)) < 0.5
    assert stage.findings.faults == {}


@pytest.mark.parametrize("walls", [ROOM, boxes((-9, -0.7, 10, 0.7))], ids=["room", "corridor"])
def test_wheels_that_spin_are_overruled_by_walls_however_few_points_those_have(walls):
    drive = Drive(walls).wait(8)
    spun = [
        sample(e.stamp_ns, (0.4 * (e.stamp_ns / 1e9 - 1), 0, 0))
        if isinstance(e, OdometrySample)
        else e
        for e in drive.events()
    ]
    assert error_m(drive, samples(spun)) < 0.05
