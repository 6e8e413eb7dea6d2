"""An IMU on real recordings."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.made_motion import fuse, turned, values_of
from support.runs import Truth, catslam, loops, number_after, summary

from catslam_ros.evaluation.measures import ate_m
from catslam_ros.geometry import poses
from catslam_ros.records.events import ImuSample, StereoFrame
from catslam_ros.sources.recording import open_recording


@pytest.fixture(scope="module")
def euroc(data):
    recording = open_recording(data / "euroc-mh01-imu")
    events = list(recording.events_with_odometry())
    pairs, imu = ([e for e in events if isinstance(e, kind)] for kind in (StereoFrame, ImuSample))
    return recording.sensors.stereo, pairs, imu, Truth(data / "truth/euroc-mh01-imu.tum")


def error_m(samples, camera, truth):
    path = poses.from_xyz_quat([each.xyz_quat for each in samples]) @ camera.left.base_from_camera
    return ate_m(path, truth.path[truth.rows([each.stamp_ns / 1e9 for each in samples])])


def blacked_out(pairs, first):
    black = np.zeros_like(pairs[0].left)
    dark = [replace(pair, left=black, right=black) for pair in pairs[first : first + 20]]
    return pairs[:first] + dark + pairs[first + 20 :]


@pytest.mark.parametrize("first", [8, 120, 250])
def test_it_bridges_a_second_of_darkness(euroc, first):
    camera, pairs, imu, truth = euroc
    samples, faults = fuse(blacked_out(pairs, first), imu, camera=camera)
    assert [each.stamp_ns for each in samples] == [pair.stamp_ns for pair in pairs]
    assert error_m(samples, camera, truth) < 0.03
    assert faults == {}


def test_a_late_imu_in_g_on_split_topics_is_named_and_still_bridges(euroc):
    camera, pairs, imu, truth = euroc
    late = [replace(each, stamp_ns=each.stamp_ns + 80_000_000) for each in imu]
    gyro = [replace(each, acceleration=(0.0, 0.0, 0.0)) for each in late]
    accel = [
        ImuSample(e.stamp_ns, "accel", e.mount, (0.0,) * 3, tuple(np.divide(e.acceleration, 9.81)))
        for e in late[::3]
    ]
    samples, faults = fuse(blacked_out(pairs, 120), gyro, accel, camera=camera)
    assert error_m(samples, camera, truth) < 0.02
    assert list(faults) == ["imu_delay"]
    assert number_after("stamps are", faults["imu_delay"]) == pytest.approx(0.08, abs=0.005)


def test_an_imu_with_the_wrong_axes_is_named_and_levels_nothing(euroc):
    camera, pairs, imu, truth = euroc
    true = poses.from_xyz_quat(imu[0].mount)
    wrong = [replace(each, mount=values_of(turned(yaw=90) @ true)) for each in imu]
    samples, faults = fuse(pairs, wrong, camera=camera)
    assert error_m(samples, camera, truth) < 0.01
    assert not any(each.gravity for each in samples)
    (text,) = faults.values()
    given = Rotation.from_euler("xyz", np.array(text.split('rpy="')[1][:-1].split(), float))
    assert (given.inv() * Rotation.from_matrix(true[:3, :3])).magnitude() < np.radians(2)


def test_a_run_that_starts_in_motion_and_at_a_tilt_gives_a_level_map(data, euroc, tmp_path):
    camera, pairs, _, truth = euroc
    catslam("run", data / "euroc-mh01-imu", "--set", "detector.model=off", "--out", tmp_path)
    table = np.loadtxt(tmp_path / "trajectory.tum")
    ours = poses.from_xyz_quat(table[:, 1:]) @ camera.left.base_from_camera
    cosines = (ours[:, 2, :3] * truth.path[truth.rows(table[:, 0]), 2, :3]).sum(axis=1)
    assert len(table) == len(pairs)
    assert np.degrees(np.arccos(cosines.min())) < 1.5
    assert summary(tmp_path)["faults"] == {}


def test_on_kitti_it_cuts_the_drift_and_the_loop_still_closes(data, kitti_run, tmp_path):
    """With the loop closed, even the truth's own headings leave 2.0 m of error."""
    folder, truth = data / "kitti-00-loop", Truth(data / "truth/kitti-00-loop.tum")
    inputs = "--odometry", folder / "odometry.tum", "--imu", data / "kitti-00-imu/imu.csv"
    catslam("run", folder, *inputs, "--config", kitti_run / "config.yaml", "--out", tmp_path)
    for name, share in ("odometry.tum", 0.6), ("trajectory.tum", 1.1):
        assert truth.ate_m(tmp_path / name) <= share * truth.ate_m(kitti_run / name)
    assert truth.gaps_m(loops(tmp_path)).max() < 5
    assert summary(tmp_path)["faults"] == {}
