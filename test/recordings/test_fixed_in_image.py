"""Whole runs with the robot's deck in the bottom 30% of every image."""

from contextlib import closing
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.stats import chi2
from support.made_decks import with_deck
from support.runs import Truth, loops, times

from catslam_ros.cli.run import process
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.records.events import Frame, Sensors, StereoFrame
from catslam_ros.simulation.scenarios import simulate
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.drive_log import RunReader


def run(folder, out, odometry=None, **settings):
    config = Config().updated(settings)
    process(open_recording(folder, odometry, config), config, out, False, folder.name)
    return out


def test_two_walks_close_truly_and_the_log_and_report_show_the_mask(data, tmp_path, caplog):
    (tmp_path / "in").mkdir()
    for index, file in enumerate(sorted((data / "gardens-point").glob("day_*/*.jpg"))):
        image = with_deck(cv2.imread(str(file), 0), index)
        cv2.imwrite(str(tmp_path / f"in/{index:03d}.pgm"), image)
    out = run(tmp_path / "in", tmp_path / "out")
    query, match = times(loops(out))
    off = np.abs(query - match - 200)
    assert off.max() <= 10
    assert len(set(query[off <= 3])) >= 0.85 * 200
    (message,) = caplog.messages
    assert "something is fixed in the image of the camera" in message
    assert "<small>the camera, from keyframe 4: 3" in (out / "report.html").read_text()


def test_metric_closures_are_accurate_and_know_their_error(tmp_path):
    """Along an office corridor, and then backwards to the start, weaving, on wheels that drift."""
    office = simulate("indoor", laps=1)
    lens = Camera(400, 300, "pinhole", (240, 240), (199.5, 149.5), mount=office.rig[0].mount)
    ticks = np.arange(44)
    weave = poses.from_motion(
        np.sin(ticks[:, None] / [4, 5, 1, 1, 1, 3]) * [0.1, 0.2, 0, 0, 0, 0.1]
    )
    truth = np.concatenate([office.truth[:45], office.truth[43::-1] @ weave])
    wheels = [np.eye(4)]
    for step in poses.invert(truth[:-1]) @ truth[1:]:
        wheels.append(wheels[-1] @ step @ poses.from_planar(0.002, 0, 0.0005))
    frames = (
        Frame(n * 10**9, (with_deck(office.world.image(lens, pose, 0.0, n), n),), wheels[n])
        for n, pose in enumerate(truth)
    )
    write_rig_folder(tmp_path / "in", Sensors((lens,)), frames)
    out = run(tmp_path / "in", tmp_path / "out", tmp_path / "in/odometry.tum")
    with closing(RunReader(out / "map.catslam")) as saved:
        closures, true = saved.closures(), truth[saved.stamps_ns // 10**9]
    assert len(closures) >= 25
    assert all(closure.metric for closure in closures)
    errors = np.array([
        poses.to_motion(poses.invert(true[c.match] @ c.match_from_query) @ true[c.query])
        for c in closures
    ])  # fmt: skip
    assert np.median(np.linalg.norm(errors[:, :3], axis=1)) <= 0.04
    squares = [e @ np.linalg.solve(c.covariance, e) for e, c in zip(errors, closures, strict=True)]
    assert np.mean(np.less(squares, chi2.ppf(0.99, 6))) >= 0.9


@pytest.fixture(scope="module")
def street(data, tmp_path_factory):
    """34 m of KITTI 03 at half size, with the deck in both images: the input and its run."""
    source, folder = data / "kitti-03-stereo", tmp_path_factory.mktemp("street")
    row = (source / "calib.txt").read_text().splitlines()[1]
    fx, _, cx, tx, _, fy, cy, *_ = (float(word) / 2 for word in row.split()[1:])
    left = Camera(621, 187, "pinhole", (fx, fy), (cx - 0.25, cy - 0.25))
    camera = StereoCamera(left, replace(left, mount=(0, tx / fx, 0, *LOOKING_FORWARD[3:])))

    def image(index, side):
        whole = cv2.imread(str(sorted((source / f"image_{side}").iterdir())[index]), 0)
        half = cv2.resize(whole[:374, :1242], (621, 187), interpolation=cv2.INTER_AREA)
        return with_deck(half, 2 * index + side, disparity_px=40 * side)

    stamps_s = Truth(data / "truth/kitti-03-stereo.tum").stamps[:40]
    pairs = (StereoFrame(round(1e9 * t), image(n, 0), image(n, 1)) for n, t in enumerate(stamps_s))
    write_rig_folder(folder / "in", Sensors((left,), camera), pairs)
    return folder / "in", run(folder / "in", folder / "out")


def test_stereo_odometry_is_not_held_back(data, street):
    assert Truth(data / "truth/kitti-03-stereo.tum").ate_m(street[1] / "trajectory.tum") <= 0.1


def test_the_report_shows_both_cameras_masks(street):
    page = (street[1] / "report.html").read_text()
    assert all(f"<small>the {side} camera, from keyframe 4" in page for side in ("left", "right"))


def test_a_missing_mask_image_is_refused_before_anything_is_written(street, tmp_path):
    with pytest.raises(CatslamError, match="no mask image 'absent'"):
        run(street[0], tmp_path, mask_images=["absent", "absent"])
    assert not list(tmp_path.iterdir())
