"""The odometry stage with a simulated lidar."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial import cKDTree
from support import made_motion
from support.made_lidar import (
    Lidar,
    building,
    drive_along,
    events,
    hand_held,
    part_of,
    straight,
    tunnel,
    world_of,
)
from support.made_motion import Path, fuse, turned, values_of
from support.made_scans import FLAT, ROOM, boxes

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.protocol import CovarianceChain
from catslam_ros.pipeline.odometry import OdometryStage
from catslam_ros.records.events import OdometrySample
from catslam_ros.simulation.scenarios import simulate

CONFIG = Config().updated({"odometry.source": "lidar"})
WIDE = Lidar(elevations_deg=tuple(range(-45, 46, 3)), columns=360)
scenario = cache(simulate)


class Run:
    """The stage's result. Errors are of the way from the sample `first`."""

    def __init__(self, drive, stream, first=0):
        self.stage = stage = OdometryStage(CONFIG)
        given = [each for event in stream for each in stage.substitute(event)]
        self.warnings = dict(stage.warnings)
        given += stage.flush()
        self.scans = [each for each in given if isinstance(each, Scan)]
        self.samples = [each for each in given if isinstance(each, OdometrySample)][first:]
        path = poses.from_xyz_quat([sample.xyz_quat for sample in self.samples])
        truth = drive.truth_at(np.array([sample.stamp_ns for sample in self.samples]))
        self.errors = poses.to_motion(poses.invert(path) @ path[0] @ poses.invert(truth[0]) @ truth)
        self.worst_m = np.linalg.norm(self.errors[:, :3], axis=1).max()
        self.breaks = sum(sample.is_unrelated for sample in self.samples)
        self._end = path[-1]

    @property
    def covariance(self):
        chain = CovarianceChain()
        for sample in self.samples[1:]:
            chain.add(sample.xyz_quat, sample.step_covariance)
        return chain.at(self._end)

    @property
    def is_honest(self):
        return self.errors[-1] @ np.linalg.solve(self.covariance, self.errors[-1]) < 22.5


@pytest.mark.parametrize("span_s", [(0, 0.1), (-0.1, 0)], ids=["stamped first", "stamped last"])
def test_a_car_that_starts_at_speed_is_followed_and_its_scans_are_straightened(span_s):
    drive = part_of(scenario("suburb"), 8, 12)
    lidar = Lidar(mount=(1.0, 0, 1.8, 0, 0, 0, 1.0), span_s=span_s)
    run = Run(drive, events(drive, lidar))
    assert run.worst_m < 0.25
    assert run.is_honest
    assert not run.warnings
    scan = run.scans[-1]
    still = replace(
        lidar, span_s=(0, 0), columns=2400, elevations_deg=tuple(np.arange(-20, 20, 0.2))
    )
    near = scan.points[(np.linalg.norm(scan.points, axis=1) < 20) & (scan.points[:, 2] > -1)]
    gaps_m = cKDTree(still.scan(drive, scan.stamp_ns).points).query(near)[0]
    assert np.percentile(gaps_m, 85) < 0.1
    assert not len(scan.times_s)


@pytest.mark.parametrize(
    "lidar", [Lidar(), replace(WIDE, rate_hz=2, span_s=(0, 0))], ids=["16 beams", "2 Hz"]
)
def test_a_hand_held_lidar_is_followed(lidar):
    drive = hand_held(part_of(scenario("town"), 10, 18))
    run = Run(drive, events(drive, lidar), first=5)
    assert run.worst_m < 0.25
    assert not run.breaks


@pytest.mark.parametrize(
    ("world", "speed_m_s", "axes"),
    [(tunnel(), 2, "x"), (tunnel(2.4, 2.6), 0.4, "x"), (world_of(), 2, "x, y, yaw")],
    ids=["tunnel", "corridor", "field"],
)
def test_what_the_scene_does_not_measure_is_named_and_left_to_the_wheels(world, speed_m_s, axes):
    drive = straight(world, speed_m_s, 5, wheels_scale=1.02)
    run = Run(drive, events(drive, Lidar(), has_wheels=True))
    assert f"degenerate in {axes}, as in" in run.warnings["lidar"]
    assert "the wheels carry" in run.warnings["lidar"]
    assert run.errors[-1, 0] == pytest.approx(-0.02 * 4.8 * speed_m_s, abs=0.04)
    assert run.is_honest
    sigmas_m = np.sqrt(run.covariance.diagonal())
    assert sigmas_m[0] > 2 * sigmas_m[2]


def test_with_no_wheels_the_way_along_a_tunnel_is_a_guess_and_says_so():
    drive = straight(tunnel(), 1, 4)
    run = Run(drive, events(drive, Lidar()))
    assert "that is a guess" in run.warnings["lidar"]
    assert run.is_honest
    assert abs(run.errors[:, 2]).max() < 0.05


def test_the_lidar_overrules_wheels_that_are_wrong_and_names_them():
    drive = replace(part_of(scenario("town"), 10, 26))
    odometry = drive.truth.copy()
    odometry[:, :2, 3] *= 1.2
    drive = replace(drive, odometry=odometry)
    run = Run(drive, events(drive, Lidar(rate_hz=5), has_wheels=True))
    assert run.worst_m < 0.1
    assert set(run.stage.findings.faults) == {"wheels_scale"}


def test_a_lorry_ahead_in_a_tunnel_does_not_hold_the_robot_back():
    drive = straight(tunnel(), 0.5, 6)

    def with_lorry(event):
        if not isinstance(event, Scan):
            return event
        x_m = drive.truth_at(np.array(event.stamp_ns))[0, 3] + 5
        world = tunnel(6, 4, (x_m, -1, 0, x_m + 3, 1, 2.5))
        return Lidar().scan(replace(drive, world=world), event.stamp_ns)

    run = Run(drive, map(with_lorry, events(drive, Lidar(), has_wheels=True)))
    assert run.worst_m < 0.2


@pytest.mark.parametrize(("blank", "has_wheels"), [(np.nan, False), (0.0, True), (0.1, False)])
def test_a_lidar_that_is_covered_for_a_while_takes_up_again(blank, has_wheels):
    drive = part_of(scenario("town"), 10, 14)

    def covered(event):
        if isinstance(event, Scan) and 1.5 < (event.stamp_ns - drive.stamps_ns[0]) / 1e9 < 2.3:
            return replace(event, points=np.full_like(event.points, blank))
        return event

    run = Run(drive, map(covered, events(drive, Lidar(), has_wheels=has_wheels)))
    assert np.linalg.norm(run.errors[-1, :3]) < 0.05
    assert not run.breaks
    assert not run.warnings


def test_a_robot_that_was_carried_says_so():
    flat, room = (straight(building(walls), 0.5, 4) for walls in (FLAT, ROOM))
    stream = [*events(flat, Lidar())][:15] + [*events(room, Lidar())][15:]
    assert Run(flat, stream).breaks == 1


def test_so_does_a_car_with_no_wheels_whose_scans_stopped_for_seconds():
    drive = part_of(scenario("suburb"), 8, 14)
    stream = list(events(drive, Lidar(rate_hz=5)))
    assert Run(drive, stream[:6] + stream[-7:]).breaks == 1


def test_a_cloud_that_is_no_lidars_is_named():
    stage = OdometryStage(CONFIG)
    for second in range(5):
        stage.substitute(Scan(second * 10**9, "/points", WIDE.mount, np.ones((99, 3), "f4")))
    assert "/points is not taken for a 3D lidar" in stage.warnings["lidar"]


@pytest.mark.parametrize("seed", range(3))
def test_scans_of_nonsense_raise_nothing(seed):
    drive = straight(building(ROOM), 0.5, 2)
    stream = list(events(drive, Lidar(columns=120)))
    rng = np.random.default_rng(seed)
    for at in range(3, len(stream)):
        points = stream[at].points
        kinds = 1000 * points, 0 * points + 2, points * [1, 1, 0], rng.normal(0, 5, points.shape)
        kinds += np.where(rng.random(points.shape) < 0.1, 1e30, points), points * [np.inf, 1, 1]
        stream[at] = replace(stream[at], points=np.float32(kinds[rng.integers(len(kinds))]))
    assert np.isfinite(Run(drive, stream).errors).all()


def test_two_lidars_share_the_work_and_either_may_fall_silent():
    drive = part_of(scenario("town"), 10, 15)
    rear = Lidar("rear", values_of(turned(0, 20, 180, (-0.4, 0, 1.1))), rate_hz=7)
    halfway_ns = drive.stamps_ns[0] + 2.5e9
    stream = events(drive, Lidar(), rear)
    run = Run(drive, (e for e in stream if e.sensor == "rear" or e.stamp_ns < halfway_ns))
    assert run.worst_m < 0.1
    assert not run.breaks


def hall_scans(path):
    """In the room of the depth camera's frames."""
    world = building(boxes((-3, -3, 5, 5), (3.5, -3, 5, -2)))
    drive = drive_along(world, poses.to_motion(path.at(path.times_s[::5])), 0.05)
    drive = replace(drive, stamps_ns=np.rint(1e9 * path.times_s[::5]).astype("i8"))
    return list(events(drive, replace(WIDE, rate_hz=5)))


@pytest.mark.parametrize("has_wheels", [False, True])
def test_an_imu_beside_it_finds_which_way_is_up_and_is_not_blamed(has_wheels):
    path = Path(slope_at=lambda along_m: 0.05 + 0 * along_m) if not has_wheels else Path()
    wheels = path.wheels() if has_wheels else []
    samples, faults = fuse(hall_scans(path), path.imu(), wheels, source="lidar")
    assert not faults
    last = samples[-5]
    true_up = path.at(last.stamp_ns / 1e9)[2, :3]
    up = last.gravity.up_in_odom @ poses.from_xyz_quat(last.xyz_quat)[:3, :3]
    assert up == pytest.approx(true_up, abs=0.012)


@pytest.mark.parametrize("has_wheels", [False, True])
def test_beside_a_depth_camera_neither_is_blamed(has_wheels):
    path = Path(made_motion.ROUND[:6])
    wheels = path.wheels(veer_deg_m=0.5) if has_wheels else []
    streams = made_motion.delayed(path.frames, 0), hall_scans(path), wheels
    samples, faults = fuse(*streams, camera=made_motion.depth_camera(), source="lidar")
    assert not faults
    assert path.worst_m(samples) < 0.08
