import cv2
import numpy as np
import pytest
from support.made_recordings import frames_of

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.sources.recording import open_recording

LASER = (
    "ID=1,time=1225720041.5,angRes=45,minAngle=45,maxAngle=135,"
    "Range=[3]{-1,2,2},Reflectance=[3]{7,8,9}"
)
LOG = f"""%% LOGSTART 1225720040.0
Mission text, which mentions ODOMETRY_POSE
2.1   ODOMETRY_POSE   iSegway   Pose=[3x1]{{0,2,0}},Vel=[3x1]{{0,1,0}},time=1225720042.0,Speed=1
0.1   ODOMETRY_POSE   iSegway   Pose=[3x1]{{0,0,0}},Vel=[3x1]{{0,1,0}},time=1225720040.0,Speed=1
1.1   RAW_ODOMETRY_POSE   iSegway   Pose=[3x1]{{9,9,9}},time=1225720041.0
1.6   LMS_LASER_2D_LEFT   iLMS   {LASER}
1.6   LMS_LASER_2D_RIGHT   iLMS   {LASER}
2.2   ODOMETRY_POSE   iSegway   Pose=[3x1]{{0,"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "day.alog").write_text(LOG)
    (tmp_path / "StereoImages").mkdir()
    (tmp_path / "Ladybug").mkdir()
    for second in range(3):
        for end in "000000-left", "002000-right":
            name = f"StereoImages/StereoImage__122572004{second}.{end}.pnm"
            cv2.imwrite(str(tmp_path / name), np.zeros((384, 512), np.uint8))
        for camera in range(5):
            name = f"Ladybug/ladybug_122572004{second}.250-{camera}.jpg"
            cv2.imwrite(str(tmp_path / name), np.full((16, 8), 10 * camera, np.uint8))
    return tmp_path


def test_every_sensor_in_ros_axes(folder, caplog):
    recording = open_recording(folder)
    assert recording.stamps_ns == [1225720040_250_000_000, 1225720041_250_000_000]
    assert recording.sensors.stereo.baseline_m == pytest.approx(0.120005)
    first, second = frames_of(recording)
    assert [image[0, 0] for image in first.images] == [0, 10, 20, 30, 40]
    step = poses.invert(first.odom_from_base) @ second.odom_from_base
    assert step[:3, 3] == pytest.approx([1, 0, 0])
    scans = [event for event in recording.events() if isinstance(event, Scan)]
    for scan, side in zip(scans, (1, -1), strict=True):
        level, slanted = poses.transform(poses.from_xyz_quat(scan.mount), scan.points)
        assert level == pytest.approx([-0.03, side * 2.27, 0.495], abs=1e-5)
        assert slanted[0] == pytest.approx(-0.03, abs=1e-5)
        assert scan.reflectance.tolist() == [8, 9]
    assert "skipped 1 bad records, from line 8" in caplog.text
    assert "left out 1 of 3 frames with no stereo camera" in caplog.text


def test_a_log_without_records_is_refused(folder):
    (folder / "day.alog").write_text("%% LOGSTART 1")
    with pytest.raises(CatslamError, match="no ODOMETRY_POSE or laser record"):
        open_recording(folder)


def test_upper_case_extensions(folder):
    for file in list(folder.rglob("*.*")):
        file.rename(file.with_suffix(file.suffix.upper()))
    recording = open_recording(folder)
    assert (len(recording), len(recording.rig), len(recording.odometry)) == (2, 5, 2)
