"""A 3D lidar on KITTI's real scans, and what `auto` makes of the recordings that have one."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from support.made_lidar import Lidar, building, events, sensors_of, straight
from support.made_scans import ROOM
from support.runs import in_process, summary

from catslam_ros.evaluation.measures import ate_m
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.laser_scans import scan_of
from catslam_ros.geometry.planar.se2 import IDENTITY
from catslam_ros.geometry.planar.search import Window
from catslam_ros.odometry.gathering import gather
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.recording import open_recording
from catslam_ros.verification.laser.matcher import ScanMatcher

KISS_ICP_ATE_M = 0.162


def test_a_folder_of_scans_and_times_gives_the_lasers_path(data, tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name in "velodyne", "times.txt":
        (folder / name).symlink_to(data / "kitti-0005-lidar" / name)
    done = in_process(f"run {folder} --out {tmp_path}/out")
    assert not done.status
    assert "degenerate" not in done.said
    path, truth = map(
        np.loadtxt, (tmp_path / "out/trajectory.tum", data / "truth/kitti-0005-lidar.tum")
    )
    assert path[:, 0] == pytest.approx(truth[:, 0], abs=1e-5)
    path, truth = poses.from_xyz_quat(path[:, 1:]), poses.from_xyz_quat(truth[:, 1:])
    assert ate_m(path, truth) < 1.15 * KISS_ICP_ATE_M
    assert poses.angle_rad(poses.invert(path[-1]) @ poses.invert(truth[0]) @ truth[-1]) < 0.06
    assert not summary(tmp_path / "out")["closures"]


@pytest.mark.parametrize("stride", [1, 7])
def test_a_real_reverse_loop_is_measured_and_other_streets_are_refused(data, stride):
    def keyframe(name):
        rows = np.fromfile(data / f"semantickitti/{name}.bin", "<f4").reshape(-1, 4)[::stride]
        scan = Scan(0, "velodyne", (0, 0, 0, 0, 0, 0, 1.0), rows[:, :3].copy())
        return Keyframe(0, 0, np.eye(4), cloud=gather([scan], lambda _: np.eye(4), np.eye(4)))

    def found(name):
        matcher = ScanMatcher(lambda _: keyframe(name))
        return matcher.search(query, {0: IDENTITY}, Window(IDENTITY, 10, 10, np.pi), 1)

    query = scan_of(keyframe("08/velodyne/001500").cloud)
    best = found("08/velodyne/000720")
    assert best.stands
    truth = np.loadtxt(data / "truth/semantickitti-08-720-from-1500.txt")
    error = poses.invert(truth) @ best.alignment().match_from_query
    assert poses.distance_m(error) < 0.15
    assert poses.angle_rad(error) < 0.01
    for other in map(found, ("00/velodyne/000000", "00/velodyne/000100")):
        assert not (other and other.stands)


@pytest.mark.parametrize(("step", "source"), [(1, "lidar"), (10, "steps")])
def test_beside_a_camera_it_steers_if_its_scans_come_often_enough(data, tmp_path, step, source):
    folder = data / "semantickitti/00"
    shutil.copy(folder / "calib.txt", tmp_path)
    for file in folder / "image_0/000000.jpg", folder / "velodyne/000000.bin":
        (tmp_path / file.parent.name).mkdir()
        for number in range(0, 4 * step, step):
            (tmp_path / file.parent.name / f"{number:06}{file.suffix}").symlink_to(file)
    assert open_recording(tmp_path).odometry_source("auto") == source


def test_a_bag_with_wheels_is_steered_by_a_lidar_and_not_by_a_depth_cameras_cloud(tmp_path):
    def as_camera(event):
        if not isinstance(event, Scan):
            return event
        is_ahead = event.points[:, 0] > abs(event.points[:, 1])
        return replace(event, points=event.points[is_ahead], times_s=event.times_s[:0])

    stream = list(events(straight(building(ROOM), 0.5, 1.5), Lidar(), has_wheels=True))
    for source, recorded in ("lidar", stream), ("external", map(as_camera, stream)):
        write_bag(tmp_path / source, sensors_of(Lidar()), recorded)
        assert open_recording(tmp_path / source).odometry_source("auto") == source


def test_an_empty_folder_of_scans_is_refused(tmp_path):
    (tmp_path / "velodyne").mkdir()
    done = in_process(f"run {tmp_path} --out {tmp_path}/out")
    assert done.status == 2
    assert "no .bin files in velodyne/" in done.said
