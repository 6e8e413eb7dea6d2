from dataclasses import replace

import numpy as np
import pytest
from support import made_recordings as made
from support.made_recordings import frames_of

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.poses import from_planar
from catslam_ros.records.events import Frame, Sensors
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.sources.recording import open_recording

RIG = (
    Camera(64, 48, "fisheye", (np.float64(50), 51), (32, 24), (1e-7, 0, 0, 0)),
    Camera(32, 16, mount=(1, 2, 3, 0, 0, 0.6, 0.8)),
)


@pytest.fixture
def folder(tmp_path):
    frames = (
        Frame(
            10**18 + step,
            tuple(np.full((camera.height, camera.width), 40 * step, np.uint8) for camera in RIG),
            from_planar(step, 0, 0),
        )
        for step in range(3)
    )
    write_rig_folder(tmp_path, Sensors(RIG), frames)
    return tmp_path


def test_round_trip(folder):
    recording = open_recording(folder, folder / "odometry.tum")
    assert (recording.kind, recording.rig) == ("rig", RIG)
    assert [
        (frame.stamp_ns - 10**18, frame.images[1][0, 0], frame.odom_from_base[0, 3])
        for frame in frames_of(recording)
    ] == [(0, 0, 0), (1, 40, 1), (2, 80, 2)]
    with pytest.raises(CatslamError, match="not an empty folder"):
        write_rig_folder(folder, Sensors(RIG), [])


def test_a_panorama_spans_a_full_turn(folder):
    (folder / "rig.yaml").write_text("cameras: [{folder: camera_1, model: panorama}]")
    rays = open_recording(folder).rig[0].bearings([[15.5, 7.5], [23.5, 7.5], [-0.5, 7.5]])
    assert rays == pytest.approx(np.array([[0, 0, 1], [1, 0, 0], [0, 0, -1]]))


def test_cameras_need_equal_counts(folder):
    (folder / "camera_1/000001.jpg").unlink()
    with pytest.raises(CatslamError, match="has 2 images, but the first camera has 3"):
        open_recording(folder)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("foldr: camera_0", "foldr is not a known key"),
        ("folder: camera_0, focal_px: ", "focal_px is wrong: it is empty"),
        ("folder: left", "no such folder"),
        ("folder: camera_0, model: pinhole", "needs focal_px"),
        ("folder: camera_0, width: 640", "images are 64x48"),
        ("folder: camera_0, mount: [0, 0, 0, 0, 0, 0, 0]", "unit quaternion"),
        ("folder: camera_0, focal_px: [9, 9], distortion: [1]", "1 coefficients"),
    ],
)
def test_bad_entries(folder, entry, message):
    (folder / "rig.yaml").write_text(f"cameras: [{{{entry}}}]")
    with pytest.raises(CatslamError, match=message):
        open_recording(folder)


def test_stereo_and_lasers_round_trip(tmp_path):
    write_rig_folder(tmp_path, made.SENSORS, made.events())
    recording = open_recording(tmp_path, tmp_path / "odometry.tum")
    assert recording.sensors == Sensors(
        made.RING, made.STEREO, (replace(made.LASER, name="laser_0"),)
    )
    assert made.digest(recording.events()) == made.digest(made.events())
    assert (len(recording.odometry), recording.odometry_source("auto")) == (21, "stereo")
    (tmp_path / "laser_0/points.bin").write_bytes(bytes(16))
    with pytest.raises(CatslamError, match="has 16 bytes, but scans"):
        open_recording(tmp_path)


def test_a_stereo_pair_alone(tmp_path):
    sensors = Sensors((made.LEFT,), made.STEREO)
    write_rig_folder(tmp_path, sensors, (e for e in made.events() if hasattr(e, "left")))
    recording = open_recording(tmp_path)
    assert (recording.sensors, len(recording)) == (sensors, 21)
    rig_file = tmp_path / "rig.yaml"
    rig_file.write_text(rig_file.read_text().replace("-0.12", "0"))
    with pytest.raises(CatslamError, match="baseline is 0 m; give"):
        open_recording(tmp_path)
