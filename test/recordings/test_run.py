"""`catslam run` from end to end, on real recordings."""

import subprocess
from collections import Counter

import cv2
import numpy as np
import pytest
import yaml
from support.runs import (
    COMMAND,
    KITTI_REVISITS,
    Truth,
    catslam,
    link_images,
    loops,
    refusal,
    summary,
    times,
)
from typer.testing import CliRunner

from catslam_ros.cli.main import app
from catslam_ros.config import Config


def test_kitti_loop_is_closed_and_the_path_straightened(data, kitti_run):
    truth, closed = Truth(data / "truth/kitti-00-loop.tum"), loops(kitti_run)
    assert truth.gaps_m(closed).max() < 5
    assert truth.coverage(closed, KITTI_REVISITS, reach_m=2) >= 0.85
    assert truth.ate_m(kitti_run / "odometry.tum") == pytest.approx(6.21, abs=0.01)
    assert truth.ate_m(kitti_run / "trajectory.tum") <= 2.2
    assert {row["method"] for row in closed} == {"pnp"}
    sure = [row for row in loops(kitti_run, False) if float(row["log_odds"]) > np.log(99)]
    assert truth.gaps_m(sure).max() < 10


def test_a_run_writes_every_file(kitti_run):
    names = "config.yaml loops.csv map.catlog map.catslam odometry.tum report.html summary.json"
    assert {path.name for path in kitti_run.iterdir()} == {*names.split(), "trajectory.tum"}
    figures = summary(kitti_run)
    assert figures["frames"] == len(np.loadtxt(kitti_run / "trajectory.tum")) == 1700
    assert figures["closures"] == len(loops(kitti_run))
    rows = loops(kitti_run, False)
    assert all(bool(row["reason"]) == (row["accepted"] == "0") for row in rows)
    counted = sum(map(Counter, figures["not_accepted"].values()), Counter())
    assert counted == Counter(row["reason"] for row in rows if row["reason"])
    assert " ".join(figures["stages"]) == "odometry words patches detector verifier graph"
    used = Config().updated(yaml.safe_load((kitti_run / "config.yaml").read_text()))
    assert used == Config().updated({"odometry.source": "external"})


def test_the_nodes_give_the_same_closures_and_a_subscriber_receives_them(
    data, kitti_run, ros, tmp_path
):
    from catslam_ros.msg import LoopClosure
    from nav_msgs.msg import Path
    from tf2_msgs.msg import TFMessage

    from catslam_ros.nodes.base.topics import latched

    heard, paths = (
        ros.record(LoopClosure, "/loop_closure"),
        ros.record(Path, "/trajectory", latched()),
    )
    transforms = ros.record(TFMessage, "/tf")
    folder, out = data / "kitti-00-loop", tmp_path / "out"
    arguments = ["run", folder, "--odometry", folder / "odometry.tum", "--ros", "--out", out]
    with subprocess.Popen([*COMMAND, *arguments]) as run:
        ros.wait_for(lambda: run.poll() is not None, 400)
    ros.spin(0.5)
    assert run.returncode == 0
    assert summary(out)["frames"] == 1700
    for name in "loops.csv", "trajectory.tum":
        assert (out / name).read_text() == (kitti_run / name).read_text()
    closed = loops(out)
    stamps = [
        [end.stamp.sec + end.stamp.nanosec / 1e9 for end in (m.query, m.match)] for m in heard
    ]
    np.testing.assert_allclose(np.transpose(stamps), times(closed))
    ahead_m = [message.relative_pose.pose.position.x for message in heard]
    np.testing.assert_allclose(ahead_m, [float(row["x"]) for row in closed], atol=1e-6)
    assert all(message.metric and not message.withdrawn for message in heard)
    assert len(paths[-1].poses) == summary(out)["keyframes"]
    corrections = [t for m in transforms for t in m.transforms if t.header.frame_id == "map"]
    assert {t.child_frame_id for t in corrections} == {"odom"}
    first, last = (corrections[end].transform.translation for end in (0, -1))
    assert np.hypot(first.x, first.y) < 1e-6 < 5 < np.hypot(last.x, last.y)


def _walks(data):
    return sorted((data / "gardens-point").glob("day_*/*.jpg"))


def _lap_recall(run):
    query, match = times(loops(run))
    off = np.abs(query - match - 200)
    assert off.max() <= 10
    return np.sum(off <= 3) / 200


def test_images_with_no_odometry_or_calibration(data, tmp_path):
    catslam("run", link_images(tmp_path / "walks", _walks(data)), "--out", tmp_path / "out")
    assert _lap_recall(tmp_path / "out") >= 0.85
    assert not (tmp_path / "out/trajectory.tum").exists()
    assert {(row["method"], row["x"]) for row in loops(tmp_path / "out")} == {("two_view", "")}


def test_small_dark_noisy_images(data, tmp_path):
    rng = np.random.default_rng(0)
    for number, path in enumerate(_walks(data)):
        small = cv2.resize(cv2.imread(str(path), 0), (160, 120), interpolation=cv2.INTER_AREA)
        dark = np.clip(0.2 * small + rng.normal(2, 0.7, small.shape), 0, 255).astype(np.uint8)
        cv2.imwrite(str(tmp_path / f"{number}.png"), dark)
    catslam("run", tmp_path, "--out", tmp_path / "out")
    assert _lap_recall(tmp_path / "out") >= 0.75


def test_video_with_no_odometry_uses_scanlines(data, tmp_path):
    catslam("run", data / "kitti-00-loop", "--out", tmp_path)
    truth, closed = Truth(data / "truth/kitti-00-loop.tum"), loops(tmp_path)
    assert (
        yaml.safe_load((tmp_path / "config.yaml").read_text())["odometry"]["source"] == "scanline"
    )
    assert truth.gaps_m(closed).max() < 10
    assert truth.coverage(closed, KITTI_REVISITS, reach_m=2) >= 0.8


def test_video_frames_with_no_times_do_not_close_on_what_is_still_in_view(data, tmp_path):
    images = sorted((data / "kitti-00-loop/image_0").iterdir())[90:260]
    catslam("run", link_images(tmp_path / "frames", images), "--out", tmp_path / "out")
    assert loops(tmp_path / "out") == []


def test_stereo_closures_on_euroc_are_exact(data, tmp_path):
    folder = data / "euroc-v101-keyframes"
    catslam("run", folder, "--odometry", folder / "odometry.tum", "--out", tmp_path)
    truth, closed = Truth(data / "truth/euroc-v101-keyframes.tum"), loops(tmp_path)
    query, match = map(truth.rows, times(closed))
    optical = truth.attitudes[match].inv().apply(truth.places[query] - truth.places[match])
    measured = [[-float(row["y"]), -float(row["z"]), float(row["x"])] for row in closed]
    errors_m = np.linalg.norm(optical - measured, axis=1)
    assert len(closed) >= 30
    assert np.median(errors_m) <= 0.04
    assert errors_m.max() <= 0.3


def test_a_stereo_camera_alone_gives_the_same_path_through_the_nodes(data, ros, tmp_path):
    for name, flags in ("direct", []), ("nodes", ["--ros"]):
        catslam("run", data / "kitti-06-stereo", "--out", tmp_path / name, *flags)
    direct, nodes = (np.loadtxt(tmp_path / name / "trajectory.tum") for name in ("direct", "nodes"))
    assert len(direct) == 51
    np.testing.assert_allclose(nodes, direct, atol=1e-3)
    assert Truth(data / "truth/kitti-06-stereo.tum").ate_m(tmp_path / "nodes/trajectory.tum") < 0.06
    assert summary(tmp_path / "nodes")["stages"]["odometry"]["cpu_ms"] > 0


@pytest.fixture
def images(tmp_path):
    folder = tmp_path / "images"
    folder.mkdir()
    for number, image in enumerate(
        np.random.default_rng(0).integers(0, 255, (3, 60, 80), np.uint8)
    ):
        cv2.imwrite(str(folder / f"{number}.png"), image)
    return folder


def test_bad_input_gets_one_line_and_leaves_nothing(images, tmp_path):
    out, late = tmp_path / "out", tmp_path / "late.tum"
    late.write_text("100 0 0 0 0 0 0 1\n101 1 0 0 0 0 0 1\n")
    (tmp_path / "empty").mkdir()
    for arguments, cause in [
        ([tmp_path / "nowhere"], "does not exist"),
        ([tmp_path / "empty"], "is empty"),
        ([images, "--odometry", tmp_path / "none.tum"], "none.tum"),
        ([images, "--odometry", late], "does not overlap"),
        ([images, "--set", "detector.partcles=5"], "did you mean 'detector.particles'"),
        ([images, "--localize"], "--map"),
    ]:
        assert cause in refusal("run", *arguments, "--out", out)
    assert not out.exists()
    assert "late.tum" in refusal("run", images, "--out", late / "out")


def test_a_second_run_keeps_the_first_map(images, tmp_path):
    catslam("run", images, "--out", tmp_path / "out")
    first = (tmp_path / "out/map.catslam").read_bytes()
    assert "map.1.catslam" in catslam("run", images, "--out", tmp_path / "out").stderr
    assert (tmp_path / "out/map.1.catslam").read_bytes() == first


def test_results_do_not_replace_the_users_odometry(images, tmp_path):
    rows = "0 0 0 0 0 0 0 1\n2 1 0 0 0 0 0 1\n"
    for out, flags in (tmp_path, ["--odometry", tmp_path / "odometry.tum"]), (images, []):
        (out / "odometry.tum").write_text(rows)
        arguments = list(map(str, ["run", images, "--out", out, *flags]))
        CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert (out / "odometry.1.tum").read_text() == rows
