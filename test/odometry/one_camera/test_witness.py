"""The witness on exact projections of points on a room's walls, with pixel noise."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import veering_robot as robot
from support.factories import make_keyframe
from support.veering_robot import LAP, LENS, Wheels

from catslam_ros.config import OdometryConfig
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.odometry.one_camera.witness import CameraWitness
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.findings import Findings
from catslam_ros.records.keyframes import Features

TWO_LAPS = robot.path(LAP * 2)


class Drive(NamedTuple):
    faults: dict
    mendings: list
    turn_errors_deg: np.ndarray
    """Of the mended pose, at each keyframe."""
    worst_m: float

    @property
    def is_unchanged(self):
        return all(each is None or each.correction is None for each in self.mendings)

    def numbers(self, key):
        return [float(word) for word in re.findall(r"-?\d+\.?\d*", self.faults[key].text)]


def project(points, camera, pose, rng):
    """The numbers of the points in view, and their pixels."""
    seen = poses.transform(poses.invert(pose @ camera.base_from_camera), points)
    pixels = seen[:, :2] / seen[:, 2:] * camera.focal_px + camera.centre_px
    rows = np.flatnonzero((seen[:, 2] > 0) & (abs(pixels - camera.centre_px) < (160, 120)).all(1))
    return rows, pixels[rows] + rng.normal(0, 0.25, (len(rows), 2))


def drive(wheels, path=TWO_LAPS, true=LENS, given=LENS, late_ticks=0, every=20, dark=()):
    rng = np.random.default_rng(wheels.seed)
    points = rng.normal(size=(1500, 3))
    points = points / abs(points).max(axis=1, keepdims=True) * robot.REACH_M
    reported = wheels.report(path)
    witness = CameraWitness(OdometryConfig(), findings := Findings())
    track, last_rows, last, pose = OdometryTrack(), None, np.eye(4), np.eye(4)
    mendings, errors = [], []
    for tick in range(0, len(path[0]), 2):
        stamp_ns, now = robot.START_NS + tick * robot.TICK_NS, robot.pose_at(reported, tick)
        track.add(stamp_ns, poses.to_xyz_quat(now))
        track.forget_before(stamp_ns - 3 * 10**9)
        has_moved = abs(path[0][tick] - path[0][max(tick - every, 0)]) or path[1][tick]
        if tick % every or not (tick == 0 or has_moved or witness.wants_keyframe(stamp_ns, now)):
            continue
        then = np.clip(tick - late_ticks, 0, len(path[0]) - 1)
        rows, pixels = project(points, true, robot.ROOM_FROM_START @ robot.pose_at(path, then), rng)
        rows = rows[:0] if tick in dark else rows
        features = Features(pixels, np.zeros(len(pixels), np.uint8))
        keyframe = replace(
            make_keyframe(0, now, stamp_ns=stamp_ns), features=features, rig=(given,)
        )
        matches = np.intersect1d(last_rows, rows, return_indices=True)[1:] if tick else None
        mendings.append(mending := witness.add(keyframe, matches, track))
        pose = pose @ poses.invert(last) @ now
        if mending and mending.correction is not None:
            pose = pose @ mending.correction
        errors.append(poses.to_planar(poses.invert(robot.pose_at(path, tick)) @ pose))
        last_rows, last = rows, now
    errors = np.array(errors)
    worst_m = np.hypot(*errors.T[:2]).max()
    return Drive(findings.faults, mendings, np.degrees(errors[:, 2]), worst_m)


@pytest.mark.parametrize("seed", range(6))
def test_veer_and_turn_are_mended_and_named_with_their_sizes(seed):
    rng = np.random.default_rng(seed)
    veer_deg_m = rng.uniform(2, 6) * (-1) ** seed
    turn_scale = 1 + rng.uniform(0.07, 0.15) * (seed % 3 - 1)
    done = drive(Wheels(turn_scale, veer_deg_m, seed=seed))
    assert done.worst_m < 0.15
    assert abs(done.turn_errors_deg[-1]) < 2
    assert set(done.faults) == {"wheels_veer", *["wheels_turn"] * (turn_scale != 1)}
    assert done.numbers("wheels_veer")[0] == pytest.approx(abs(veer_deg_m), abs=0.1)
    assert f"to the {'left' if veer_deg_m > 0 else 'right'}" in done.faults["wheels_veer"].measured
    if turn_scale != 1:
        assert done.numbers("wheels_turn")[0] == pytest.approx(turn_scale, abs=0.005)


def test_until_an_error_is_mended_each_step_has_a_variance_that_reaches_the_truth():
    done = drive(Wheels(veer_deg_m=6), robot.path(LAP[:1]))
    steps = zip(done.mendings[1:], np.diff(done.turn_errors_deg), strict=True)
    wrong = [(mending, error_deg) for mending, error_deg in steps if abs(error_deg) > 0.5]
    assert wrong
    for mending, error_deg in wrong:
        assert np.degrees(mending.heading_variance**0.5) == pytest.approx(abs(error_deg), rel=0.2)
    assert abs(done.turn_errors_deg[-1]) < 1.5  # Of 18.


def test_what_was_learnt_holds_in_the_dark():
    dark = range(len(TWO_LAPS[0]) // 2, len(TWO_LAPS[0]))
    assert drive(Wheels(1.1, -4), dark=dark).worst_m < 0.15


@pytest.mark.parametrize("creep_deg_s", [-0.2, 0.03])
def test_creep_at_rest_is_named_and_not_taken_for_veer(creep_deg_s):
    done = drive(Wheels(creep_deg_s=creep_deg_s), robot.path(LAP, stand_s=200))
    assert set(done.faults) == {"wheels_creep"}
    assert done.numbers("wheels_creep")[0] == pytest.approx(abs(creep_deg_s), rel=0.1)
    assert abs(done.turn_errors_deg).max() < 2.5
    assert len(done.mendings) < len(drive(Wheels(), robot.path(LAP)).mendings) + 40


@pytest.mark.parametrize("seed", range(4))
def test_healthy_wheels_are_left_as_they_are(seed):
    done = drive(Wheels(veer_deg_m=0.1, walk_deg=0.2, seed=seed))
    assert done.is_unchanged
    assert not done.faults


@pytest.mark.parametrize("angles_deg", [(0, 3, 3), (-4, 0, -6), (0, 20, 0)])
def test_a_turned_camera_is_named_with_its_true_mount(angles_deg):
    true = robot.turned(LENS, angles_deg)
    done = drive(Wheels(), true=true)
    assert done.is_unchanged
    assert set(done.faults) == {"camera_mount"}
    told = Rotation.from_euler("xyz", done.numbers("camera_mount")[-3:])
    error = (told * Rotation.from_quat(LOOKING_FORWARD[3:])).inv() * Rotation.from_quat(
        true.mount[3:]
    )
    assert np.degrees(error.magnitude()) < 0.5


@pytest.mark.parametrize("late_ticks", [5, 9, -4])
def test_a_camera_on_another_clock_is_named(late_ticks):
    done = drive(Wheels(), late_ticks=late_ticks)
    assert done.is_unchanged
    assert set(done.faults) == {"camera_delay"}
    assert done.numbers("camera_delay")[-1] == pytest.approx(-0.02 * late_ticks, abs=0.015)


@pytest.mark.parametrize(
    ("true", "given"),
    [
        (LENS, replace(LENS, model="unknown")),
        (LENS, replace(LENS, focal_px=(215.0, 215.0))),
        (LENS, replace(LENS, focal_px=(180.0, 180.0))),
        (LENS, replace(LENS, focal_px=(250.0, 250.0))),
        (LENS, replace(LENS, focal_px=(100.0, 100.0), centre_px=(79.5, 59.5))),
        (replace(LENS, mount=(0.2, *LENS.mount[1:])), replace(LENS, mount=LOOKING_FORWARD)),
        (replace(LENS, mount=(0.2, *LENS.mount[1:])),) * 2,
    ],
    ids=[
        "uncalibrated",
        "too long",
        "too short",
        "far too long",
        "of half the size",
        "place not given",
        "ahead of the axle",
    ],
)
def test_what_is_wrong_with_the_camera_is_not_blamed_on_the_wheels(true, given):
    done = drive(Wheels(), true=true, given=given)
    assert done.is_unchanged
    assert not done.faults


def test_wheels_that_spin_teach_no_scale():
    """They report a turn on the spot while the robot is stuck, and then it drives a lap."""
    path = robot.path(LAP, stand_s=4)

    class Spinning(Wheels):
        def report(self, path):
            spun = np.minimum(np.arange(len(path[0])) * 0.03, 2 * np.pi)
            return path[0], path[1] + spun

    done = drive(Spinning(), (path[0] + 1e-9 * np.arange(len(path[0])), path[1]))
    assert abs(done.turn_errors_deg[-1]) < 2
    assert not done.faults


@pytest.mark.parametrize("turn_scale", [0.85, 1.15])
def test_a_camera_ahead_of_the_axle_measures_the_turn_too(turn_scale):
    ahead = replace(LENS, mount=(0.2, *LENS.mount[1:]))
    done = drive(Wheels(turn_scale), true=ahead, given=ahead)
    assert done.worst_m < 0.2
    assert done.numbers("wheels_turn")[0] == pytest.approx(turn_scale, abs=0.01)
