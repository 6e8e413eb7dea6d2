import shutil
import sqlite3
import sys
from contextlib import closing

import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial import cKDTree
from support.made_clouds import WALL_M, corridor, read_ply, write_corridor

from catslam_ros.cli.main import main
from catslam_ros.geometry import poses
from catslam_ros.sources.recording import open_recording


@pytest.fixture
def catslam(tmp_path, monkeypatch):
    def call(line):
        monkeypatch.setattr(sys, "argv", ["catslam", *line.split()])
        try:
            return main()
        except SystemExit as end:
            return end.code

    monkeypatch.chdir(tmp_path)
    return call


def map_server(path):
    """The occupancy at x, y, by the rules of Nav2's map_server."""
    meta = yaml.safe_load(path.read_text())
    darkness = 1 - cv2.imread(str(path.parent / meta["image"]), 0)[::-1] / 255
    cells = np.select(
        [darkness > meta["occupied_thresh"], darkness < meta["free_thresh"]], [100, 0], -1
    )
    corner, cell_m = meta["origin"][:2], meta["resolution"]
    return lambda *xy: cells[tuple(((np.array(xy) - corner) // cell_m).astype(int)[::-1])]


def test_all_four_use_solved_poses_and_leave_out_an_unanchored_session(catslam, tmp_path, caplog):
    write_corridor(tmp_path / "m", (10, 4), corridor())
    assert not catslam("export m --cloud a/c.ply --grid g.yaml --graph g.g2o --trajectory t.tum")
    assert "left out 4 of 14" in caplog.text
    points = read_ply(tmp_path / "a/c.ply")
    assert points.dtype.names == ("x", "y", "z")
    assert (points["y"].min(), points["y"].max()) == pytest.approx((-WALL_M, WALL_M), abs=1e-3)
    at = map_server(tmp_path / "g.yaml")
    assert (at(2, 1), at(2, WALL_M)) == (0, 100)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "t.tum")[-1, :3], [10, 4.5, 0], atol=1e-4)
    assert (tmp_path / "g.g2o").read_text().count("VERTEX") == 14


def test_only_the_mapping_settings_can_change_after_the_drive(catslam, tmp_path, caplog):
    write_corridor(tmp_path / "m", (3,), corridor())
    assert not catslam("export m --grid g.yaml --set mapping.cell_m=0.05 --set seed=1")
    assert [message.split(";")[0] for message in caplog.messages] == [
        "seed has no effect on an export"
    ]
    assert yaml.safe_load((tmp_path / "g.yaml").read_text())["resolution"] == 0.05


@pytest.mark.parametrize(
    ("line", "motion", "cause"),
    [
        ("m", "metric", "nothing to export"),
        ("m --cloud c.ply --trajectory t.tum", "metric", "has no points"),
        ("m --cloud c.pcd", "metric", "end it in .ply"),
        ("m --cloud c.yml", "metric", "end it in .ply"),
        ("m --graph a --trajectory ./a", "metric", "written twice"),
        ("m --grid g.yaml --graph g.pgm", "metric", "written twice"),
        ("m --grid g.pgm", "metric", "end it in .yaml"),
        ("m --graph m", "metric", "the map itself"),
        ("m --trajectory t.tum", "steps", "no poses in metres"),
        ("absent --graph g.g2o", "metric", "no file"),
    ],
)
def test_refusals(catslam, tmp_path, capsys, line, motion, cause):
    write_corridor(tmp_path / "m", (2,), motion=motion)
    assert catslam(f"export {line}") == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_another_map_is_not_written_over(catslam, tmp_path, capsys):
    before = shutil.copy(write_corridor(tmp_path / "m", (2,)), tmp_path / "n").read_bytes()
    assert catslam("export m --graph n") == 2
    assert "would be lost" in capsys.readouterr().err
    assert (tmp_path / "n").read_bytes() == before


def test_a_damaged_cloud_is_named(catslam, tmp_path, capsys):
    with closing(sqlite3.connect(write_corridor(tmp_path / "m", (2,), corridor()))) as db, db:
        db.execute("UPDATE clouds SET origins = x''")
    assert catslam("export m --grid g.yaml") == 2
    assert "damaged" in capsys.readouterr().err


def test_a_real_kitti_folder_gives_colour_and_a_grid(catslam, tmp_path, data):
    for name in "calib.txt", "image_2/000000.jpg", "velodyne/000000.bin":
        (tmp_path / "k" / name).parent.mkdir(exist_ok=True)
        shutil.copy(data / "semantickitti/00" / name, tmp_path / "k" / name)
    assert not catslam("run k --out o")
    assert not catslam("export o/map.catslam --cloud c.ply --grid g.yaml")
    points = read_ply(tmp_path / "c.ply")
    coloured = points["red"] != points["blue"]
    assert coloured.sum() > 1000
    assert points["x"][coloured].min() > 0
    assert points["intensity"].max() > 0.5
    at = map_server(tmp_path / "g.yaml")
    assert {at(x_m, 0) for x_m in (-12, -10, -8, 0, 10, 12, 14)} == {0}
    assert at(-2, 0) == at(2, 0) == -1  # One scan does not show the road beside the car.


def test_scans_with_no_odometry_are_placed_by_each_other(catslam, tmp_path, data, caplog):
    source, folder = data / "semantickitti/00", tmp_path / "k"
    (folder / "image_2").mkdir(parents=True)
    (folder / "velodyne").mkdir()
    shutil.copy(source / "calib.txt", folder)
    scan = np.fromfile(source / "velodyne/000000.bin", "<f4").reshape(-1, 4)
    for step in range(3):
        shutil.copy(source / "image_2/000000.jpg", folder / f"image_2/{10 * step:06}.jpg")
        moved = scan[step::3] - np.float32([1.5 * step, 0, 0, 0])
        moved.tofile(folder / f"velodyne/{10 * step:06}.bin")
    assert not catslam("run k --out o")
    assert not catslam("export o/map.catslam --cloud c.ply")
    assert "3 of its 3 clouds were placed by matching" in caplog.text
    mount = poses.from_xyz_quat(open_recording(folder).sensors.lasers[0].mount)
    points = np.array(read_ply(tmp_path / "c.ply")[["x", "y", "z"]].tolist())
    assert np.percentile(cKDTree(poses.transform(mount, scan[:, :3])).query(points)[0], 95) < 0.05
