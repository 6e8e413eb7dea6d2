import cv2
import numpy as np
import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.records.events import Frame, StereoFrame
from catslam_ros.sources.recording import open_recording

TR = "Tr: 0 -1 0 0 0 0 -1 -0.1 1 0 0 -0.3\n"


def colour_sequence(folder, right_tx=-20, tr=TR):
    for name in "image_2", "image_3", "velodyne":
        (folder / name).mkdir()
    for number in 0, 3:
        for name in "image_2", "image_3":
            cv2.imwrite(str(folder / f"{name}/{number:06d}.png"), np.zeros((48, 64), np.uint8))
        np.array([1, 2, 3, 0.5], "<f4").tofile(folder / f"velodyne/{number:06d}.bin")
    rows = (f"P{n}: 50 0 32 {tx} 0 50 24 0 0 0 1 0\n" for n, tx in ((2, 5), (3, right_tx)))
    (folder / "calib.txt").write_text("".join(rows) + tr)
    return folder


def test_real_stereo(data):
    recording = open_recording(data / "kitti-03-stereo")
    assert recording.sensors.stereo.baseline_m == pytest.approx(387.5744 / 721.5377)
    assert (len(recording), recording.odometry_source("auto")) == (99, "stereo")
    events = recording.events()
    pair, frame = next(events), next(events)
    assert (type(pair), type(frame)) == (StereoFrame, Frame)
    assert frame.images[0] is pair.left


def test_a_real_scan_has_the_road_below_the_camera(data):
    recording = open_recording(data / "semantickitti/00")
    assert recording.stamps_ns == [0, 10**10]
    scan = next(recording.events())
    road = np.fromfile(data / "semantickitti/00/labels/000000.label", "<u4") & 0xFFFF == 40
    points = poses.transform(poses.from_xyz_quat(scan.mount), scan.points[road])
    near = np.linalg.norm(points, axis=1) < 6
    assert np.median(points[near, 2]) == pytest.approx(-1.65, abs=0.1)


def test_the_base_is_at_the_left_colour_camera(tmp_path):
    recording = open_recording(colour_sequence(tmp_path))
    assert recording.sensors.stereo.baseline_m == pytest.approx(0.5)
    assert recording.sensors.lasers[0].mount == pytest.approx((-0.3, -0.1, 0.1, 0, 0, 0, 1))
    (tmp_path / "velodyne/000003.bin").write_bytes(b"short")
    recording = open_recording(tmp_path)
    kinds = [type(event).__name__ for event in recording.events()]
    assert kinds == ["Scan", "StereoFrame", "Frame", "StereoFrame", "Frame"]
    assert recording.skipped == ["velodyne/000003.bin"]


def test_the_grey_pair_tracks_while_the_colour_camera_colours_the_laser(tmp_path):
    colour_sequence(tmp_path)
    for name in "image_0", "image_1":
        (tmp_path / name).mkdir()
        for number in 0, 3:
            cv2.imwrite(str(tmp_path / f"{name}/{number:06d}.png"), np.full((48, 64), 9, np.uint8))
    with (tmp_path / "calib.txt").open("a") as file:
        file.write("P0: 50 0 32 0 0 50 24 0 0 0 1 0\nP1: 50 0 32 -27 0 50 24 0 0 0 1 0\n")
    recording = open_recording(tmp_path)
    assert recording.sensors.stereo.baseline_m == pytest.approx(0.54)
    assert recording.rig[0].mount[:3] == pytest.approx((0, 0.1, 0))
    assert recording.sensors.lasers[0].mount[:3] == pytest.approx((-0.3, 0, 0.1))
    _, pair, frame, *_ = recording.events()
    assert (pair.left[0, 0], frame.images[0][0, 0]) == (9, 0)


def test_no_laser_without_tr(tmp_path, caplog):
    assert open_recording(colour_sequence(tmp_path, tr="")).sensors.lasers == ()
    assert "no row Tr" in caplog.text


@pytest.mark.parametrize(("right_tx", "baseline"), [(5, "0"), (30, "-0.5")])
def test_bad_baselines(tmp_path, right_tx, baseline):
    with pytest.raises(CatslamError, match=f"baseline of {baseline} m; make the 4th number of P3"):
        open_recording(colour_sequence(tmp_path, right_tx))
