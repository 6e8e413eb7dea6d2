import cv2
import numpy as np
import pytest
from support.made_recordings import frames_of

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera
from catslam_ros.sources.recording import open_recording

CALIBRATION = "P0: 50 0 32 0 0 50 24 0 0 0 1 0\nP2: 60 0 32 0 0 60 24 0 0 0 1 0\n"


def fill(folder, numbers, shape=(48, 64)):
    folder.mkdir(exist_ok=True)
    for number in numbers:
        cv2.imwrite(str(folder / f"{number}.png"), np.full(shape, number, np.uint8))


def shades(recording):
    return [frame.images[0][0, 0] for frame in frames_of(recording)]


def test_real_kitti(data):
    folder = data / "kitti-00-loop"
    assert open_recording(folder).odometry is None
    recording = open_recording(folder, folder / "odometry.tum")
    assert (recording.kind, len(recording), recording.stamps_ns[1]) == ("kitti", 1700, 103735900)
    assert recording.rig == (Camera(620, 188, "pinhole", (359.428,) * 2, (303.3464, 92.35785)),)
    frames = frames_of(recording)
    reference = cv2.imread(str(folder / "image_0/000000.jpg"), cv2.IMREAD_GRAYSCALE)
    assert np.array_equal(next(frames).images[0], reference)
    assert next(frames).odom_from_base[0, 3] == pytest.approx(0.686993, abs=1e-5)


def test_a_kitti_subset_takes_times_by_number(tmp_path, caplog):
    fill(tmp_path / "image_2", [1, 3])
    (tmp_path / "calib.txt").write_text(CALIBRATION)
    assert open_recording(tmp_path).stamps_ns == [10**8, 3 * 10**8]
    assert "no times.txt" in caplog.text
    (tmp_path / "times.txt").write_text("0\n0.1\n0.2\n0.3")
    recording = open_recording(tmp_path)
    assert (recording.stamps_ns, recording.rig[0].focal_px) == ([10**8, 3 * 10**8], (60, 60))
    fill(tmp_path / "image_2", [4])
    with pytest.raises(CatslamError, match="4 times for 3 images"):
        open_recording(tmp_path)


def test_odometry_selects_frames(tmp_path, caplog):
    fill(tmp_path, range(12))
    odometry = tmp_path / "odometry.tum"
    odometry.write_text("8.5 0 0 0 0 0 0 1\n10.5 4 0 0 0 0 0 1")
    recording = open_recording(tmp_path, odometry)
    assert (recording.stamps_ns, shades(recording)) == ([9 * 10**9, 10**10], [9, 10])
    assert [frame.odom_from_base[0, 3] for frame in frames_of(recording)] == [1, 3]
    assert caplog.text.count("left out 10 of 12 frames") == 1
    odometry.write_text("50 0 0 0 0 0 0 1\n60 4 0 0 0 0 0 1")
    with pytest.raises(CatslamError, match=r"0.000 to 11.000 s.*50.000 to 60.000 s"):
        open_recording(tmp_path, odometry)


def test_corrupt_images_are_skipped_and_named(tmp_path, caplog):
    (tmp_path / "0.png").write_text("broken")
    with pytest.raises(CatslamError, match="none of the 1 images"):
        open_recording(tmp_path)
    fill(tmp_path, [1, 2])
    recording = open_recording(tmp_path)
    assert shades(recording) == shades(recording) == [1, 2]
    assert next(frames_of(recording)).stamp_ns == 10**9
    assert recording.skipped == ["0.png"]
    assert caplog.text.count("skipped 0.png") == 1


def test_differing_sizes(tmp_path, caplog):
    fill(tmp_path, [0])
    fill(tmp_path, [1, 2], (96, 128))
    assert [frame.images[0].shape for frame in frames_of(open_recording(tmp_path))] == [
        (48, 64)
    ] * 3
    assert caplog.text.count("2 images are scaled") == 1
    (tmp_path / "calib.txt").write_text(CALIBRATION)
    with pytest.raises(CatslamError, match=r"1\.png is 128x96"):
        open_recording(tmp_path)


def test_camera_info_beside_the_images(tmp_path):
    fill(tmp_path, [0])
    (tmp_path / "left.YML").write_text(
        "image_width: 64\nimage_height: 48\ndistortion_model: equidistant\n"
        "camera_matrix: {data: [50, 0, 32, 0, 51, 24, 0, 0, 1]}\n"
        "distortion_coefficients: {data: [1e-2, 0, 0, 0]}"
    )
    expected = Camera(64, 48, "fisheye", (50, 51), (32, 24), (0.01, 0, 0, 0))
    assert open_recording(tmp_path).rig == (expected,)
    (tmp_path / "calib.txt").write_text(CALIBRATION)
    with pytest.raises(CatslamError, match="several calibrations"):
        open_recording(tmp_path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("missing", "does not exist"),
        ("empty", "is empty"),
        ("day/1.png", "not a known kind"),
        (".", "choose one of .*day, .*night$"),
    ],
)
def test_paths_that_are_no_recording(tmp_path, name, message):
    for folder, numbers in {"day": [1], "night": [1], "empty": []}.items():
        fill(tmp_path / folder, numbers)
    with pytest.raises(CatslamError, match=message):
        open_recording(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("bumblebee2_{}.yml", (768, 1024), r"P\[3\] is zero; calibrate"),
        ("bumblebee2_{}.yml", (48, 64), "1024x768, not 64x48"),
        ("bumblebee_xb3_{}.yaml", (960, 1280), ""),
    ],
)
def test_left_and_right_folders(data, tmp_path, name, shape, message):
    for side in "left", "right":
        fill(tmp_path / side, [0, 1], shape)
        (tmp_path / name.format(side)).symlink_to(data / "calibration" / name.format(side))
    if message:
        with pytest.raises(CatslamError, match=message):
            open_recording(tmp_path)
    else:
        stereo = open_recording(tmp_path).sensors.stereo
        assert stereo.baseline_m == pytest.approx(0.24117, abs=1e-5)


def test_a_data_set_is_found_below_the_folder_that_it_was_unpacked_into(tmp_path):
    (sequence := tmp_path / "dataset/sequences/00").mkdir(parents=True)
    fill(sequence / "image_0", [0])
    with pytest.raises(CatslamError, match=r"choose one of \S*dataset/sequences/00$"):
        open_recording(tmp_path)


def test_settings_that_only_a_bag_obeys_are_named(tmp_path, caplog):
    fill(tmp_path, [0])
    open_recording(tmp_path, config=Config().updated({"ros.map_frame": "world"}))
    assert not caplog.text
    open_recording(tmp_path, config=Config().updated({"ros.mounts": ["camera 0 0 1 0 0 0"]}))
    assert "ignored ros.mounts" in caplog.text
