"""Real fixes, and what becomes of a map's place on Earth."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from pymap3d import geodetic2enu
from support.made_fixes import rms_m
from support.runs import Truth, in_process, kitti_part

from catslam_ros.storage.map_reader import MapReader

FAST = "--set detector.model=off"
LEVER_M = 1.15
"""KITTI's fixes are of a unit that is so far from the camera, where the base is."""


def catslam(*words):
    done = in_process(" ".join(map(str, words)))
    assert not done.status, done.said
    return done.said


def test_berlin_is_placed_despite_its_multipath(data, tmp_path):
    folder = data / "berlin-gnss"
    files = "--odometry", folder / "odometry.tum", "--gnss", folder / "gnss.csv"
    catslam("run", folder, *files, "--out", tmp_path)
    assert (tmp_path / "trajectory_wgs84.csv").read_text().startswith("#timestamp [ns],latitude")
    ours = np.loadtxt(tmp_path / "trajectory_wgs84.csv", delimiter=",")
    truth = np.loadtxt(data / "truth/berlin-gnss.tum")
    origin = np.loadtxt(data / "truth/berlin-gnss.origin")
    assert ours[:, 0] / 1e9 == pytest.approx(truth[:, 0], abs=1e-3)
    assert rms_m(np.column_stack(geodetic2enu(*ours[:, 1:].T, *origin)) - truth[:, 1:4]) < 15
    first = np.loadtxt(tmp_path / "trajectory.tum")[0, 1:]
    assert first == pytest.approx([0, 0, 0, 0, 0, 0, 1], abs=1e-6)


@pytest.fixture(scope="module")
def kitti(data, tmp_path_factory):
    """Maps of the way out and of the way back, the inputs of each, and the option for the fixes."""
    folder = tmp_path_factory.mktemp("kitti")
    gnss = "--gnss", data / "kitti-00-imu/gnss.csv"
    parts = slice(20, 330), slice(1450, None)
    inputs = [kitti_part(data, folder / str(n), frames) for n, frames in enumerate(parts)]
    catslam("run", *inputs[0], *gnss, FAST, "--out", folder / "out")
    catslam("run", *inputs[1], FAST, "--out", folder / "back")
    return folder / "out/map.catslam", folder / "back/map.catslam", inputs, gnss


def off_the_fixes_m(data, places):
    """How far each row of latitude and longitude is from the line through KITTI's fixes."""
    fixes = np.loadtxt(data / "kitti-00-imu/gnss.csv", delimiter=",")[:175]
    steps = np.arange(0, len(fixes) - 1, 0.02)
    line = (np.interp(steps, np.arange(len(fixes)), fixes[:, axis]) for axis in (1, 2))
    line, ours = (
        np.column_stack(geodetic2enu(*it, 0, *fixes[0, 1:3], 0)) for it in (line, places.T)
    )
    return np.linalg.norm(ours[:, None] - line, axis=2).min(axis=1)


def exported(path, folder):
    catslam("export", path, "--geojson", folder / "path.geojson")
    features = json.loads((folder / "path.geojson").read_text())["features"]
    return [np.array(feature["geometry"]["coordinates"])[:, 1::-1] for feature in features]


def test_a_drive_with_no_receiver_is_placed_by_the_map(data, kitti, tmp_path):
    out, _, (_, back), _ = kitti
    for n, mode in enumerate(["", "--localize"]):
        catslam("run", *back, FAST, "--map", out, mode, "--out", tmp_path / str(n))
        rows = np.loadtxt(tmp_path / f"{n}/trajectory_wgs84.csv", delimiter=",")
        revisit = (rows[:, 0] > 164e9) & (rows[:, 0] < 169e9)
        assert revisit.sum() > 40
        assert off_the_fixes_m(data, rows[revisit, 1:3]).max() < 2


@pytest.mark.parametrize("order", [1, -1])
def test_merging_keeps_the_place_of_either_map(data, kitti, tmp_path, order):
    assert "Joined" in catslam(
        "merge", *kitti[:2][::order], FAST, "--out", tmp_path / "both.catslam"
    )
    out, back = exported(tmp_path / "both.catslam", tmp_path)[::order]
    assert np.median(off_the_fixes_m(data, out)) < LEVER_M
    assert np.median(off_the_fixes_m(data, back)) < 3


def test_salvage_keeps_it(data, kitti, tmp_path):
    damaged = tmp_path / "damaged.catslam"
    damaged.write_bytes(kitti[0].read_bytes())
    with closing(sqlite3.connect(damaged)) as db, db:
        db.execute("UPDATE geo_poses SET latitude = 10 WHERE keyframe % 3 = 0")
    assert "geo_poses" in catslam("salvage", damaged, "--out", tmp_path / "sound.catslam")
    (path,) = exported(tmp_path / "sound.catslam", tmp_path)
    assert np.median(off_the_fixes_m(data, path)) < LEVER_M


def test_a_map_with_no_fixes_has_no_geojson(kitti, tmp_path):
    done = in_process(f"export {kitti[1]} --geojson {tmp_path}/path.geojson")
    assert "has no place on Earth" in done.said
    assert done.status == 2
    assert not kitti[1].with_name("trajectory_wgs84.csv").exists()


def test_fixes_refute_a_look_alike_and_admit_the_true_place(data, kitti, tmp_path):
    """The same street, as if there were a twin of it 200 m to the north."""
    out, _, (_, back), gnss = kitti
    fixes = np.loadtxt(gnss[1], delimiter=",")
    fixes[:, 1] += 0.0018
    np.savetxt(tmp_path / "twin.csv", fixes, "%d" + ",%.9f" * 6)
    closures = []
    for name, file in ("true", gnss[1]), ("twin", tmp_path / "twin.csv"):
        catslam("run", *back, "--gnss", file, FAST, "--map", out, "--out", tmp_path / name)
        closures.append(json.loads((tmp_path / name / "summary.json").read_text())["closures"])
    assert closures[0] > 20
    assert closures[1] == 0
    assert "sensors disagree" in (tmp_path / "twin/loops.csv").read_text()
    truth = Truth(data / "truth/kitti-00-loop.tum")
    assert truth.ate_m(out.with_name("trajectory.tum"), tmp_path / "true/trajectory.tum") < 1.7


def test_fixes_alone_join_no_sessions(data, kitti, tmp_path):
    out, _, (again, _), gnss = kitti
    (blind := tmp_path / "blind").mkdir()
    catslam("run", blind, *again[1:], *gnss, "--map", out, "--out", tmp_path / "out")
    with closing(MapReader(tmp_path / "out/map.catslam")) as saved:
        assert not saved.closures()
    paths = exported(tmp_path / "out/map.catslam", tmp_path)
    assert [np.median(off_the_fixes_m(data, path)) < LEVER_M for path in paths] == [True, True]
