import numpy as np
import pytest

from catslam_ros.config import Config
from catslam_ros.formats.tum import read_odometry
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.sensors.calibration import given_mounts
from catslam_ros.sensors.odometry_frame import of_base
from catslam_ros.sources.recording import open_recording

MOUNTS = given_mounts(["ahead 0 0 0 0 0 0", "dipped 0.4 0.1 1 0 20 0", "left 0 0.3 1 0 0 90"])
STEPS = {
    "straight": (0.5, 0, 0, 0, 0, 0),
    "round a block": (0.5, 0, 0, 0, 0, 0.1),
    "on the spot": (0, 0, 0, 0, 0, 0.1),
    "sideways round a table": (0, -0.1, 0, 0, 0, 0.1),
    "over a hill": (0.5, 0, 0, 0, 0.01, 0),
    "backwards": (-0.5, 0, 0, 0, 0, 0),
    "sideways": (0, 0.5, 0, 0, 0, 0),
    "up a spiral": (0, 0, 0.3, 0, 0, 0.1),
    "parked": (0, 0, 0, 0, 0, 0),
}


def driven(way):
    noise = np.random.default_rng(0).normal(0, 1e-3, (50, 6))
    path = [np.eye(4)]
    for step in poses.from_motion(noise + STEPS[way]):
        path.append(path[-1] @ step)
    return np.array(path)


def track_of(path):
    track = OdometryTrack()
    for stamp_ns, row in enumerate(poses.to_xyz_quat(path)):
        track.add(stamp_ns, row)
    return track


def path_of(track):
    return poses.from_xyz_quat([values for _, values in track.samples()])


@pytest.mark.parametrize("mount", MOUNTS)
@pytest.mark.parametrize("way", STEPS)
def test_poses_of_the_base_are_left_alone(caplog, way, mount):
    track = track_of(driven(way))
    assert of_base(track, MOUNTS[mount], "auto") is track
    assert not caplog.text


@pytest.mark.parametrize("starts_at_identity", [True, False], ids=["as KITTI", "as motion capture"])
@pytest.mark.parametrize("mount", MOUNTS)
@pytest.mark.parametrize("way", list(STEPS)[:5])
def test_poses_of_the_camera_are_noticed_and_converted(caplog, way, mount, starts_at_identity):
    if (way, mount) in {("straight", "left"), ("over a hill", "left")}:
        setting = "camera"  # It moves along its x axis, just as a base does.
    else:
        setting = "auto"
    base, base_from_camera = driven(way), poses.from_xyz_quat(MOUNTS[mount])
    world = poses.invert(base_from_camera) if starts_at_identity else np.eye(4)
    converted = of_base(track_of(world @ base @ base_from_camera), MOUNTS[mount], setting)
    np.testing.assert_allclose(path_of(converted), base, atol=1e-9)
    assert ("optical axes" in caplog.text) == (setting == "auto")


def test_a_base_that_is_the_optical_frame_needs_nothing():
    optical = poses.from_xyz_quat(LOOKING_FORWARD)
    track = track_of(poses.invert(optical) @ driven("round a block") @ optical)
    assert of_base(track, (0, 0, 0, 0, 0, 0, 1), "auto") is track


@pytest.mark.parametrize(
    "name",
    ["kitti-00-loop", "kitti-03-stereo", "kitti-06-stereo", "euroc-v101-keyframes", "tum-fr1-desk"],
)
def test_real_poses_of_a_camera_are_converted_once(data, name):
    track = read_odometry(data / f"truth/{name}.tum")
    converted = of_base(track, LOOKING_FORWARD, "auto")
    assert path_of(converted)[:, 2, 2].mean() > 0.6
    assert converted is not track
    assert of_base(converted, LOOKING_FORWARD, "auto") is converted


@pytest.mark.parametrize("name", ["kitti-00-loop", "euroc-v101-keyframes", "berlin-gnss"])
def test_real_odometry_is_left_alone(data, name):
    track = read_odometry(data / name / "odometry.tum")
    assert of_base(track, LOOKING_FORWARD, "auto") is track


@pytest.mark.parametrize(("setting", "axis"), [("auto", 0), ("base", 2)])
def test_a_recording_takes_kittis_own_poses_unless_it_is_told_otherwise(data, setting, axis):
    config = Config().updated({"odometry.file_frame": setting})
    recording = open_recording(data / "kitti-06-stereo", data / "truth/kitti-06-stereo.tum", config)
    assert path_of(recording.odometry)[-1, axis, 3] > 50
