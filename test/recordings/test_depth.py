"""Two real hand-held depth cameras, from end to end."""

import json
from contextlib import closing
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from support.made_clouds import cell_at
from support.runs import Truth, catslam, loops, times
from support.visual_odometry import MOTION_CAPTURE_SIGMAS, share_within

from catslam_ros.config import Config, MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.mapping.floor_grids import MAX_CELLS, draw_floors
from catslam_ros.offline.playback import describe, resolve
from catslam_ros.offline.products import keyframe_clouds
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.grids import FREE
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.vocabulary_file import read_vocabulary

DESK, ROOM = "tum-fr1-desk", "arkit-room"


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    @cache
    def run(name):
        catslam("run", data / name, "--out", out := tmp_path_factory.mktemp(name))
        return out, Truth(data / f"truth/{name}.tum")

    return run


@pytest.mark.parametrize(("name", "bound_m"), [(DESK, 0.035), (ROOM, 0.06)])
def test_every_frame_has_a_pose_and_closures_lower_the_error(run, name, bound_m):
    out, truth = run(name)
    assert len(np.loadtxt(out / "trajectory.tum")) == len(truth.stamps)
    assert truth.ate_m(out / "trajectory.tum") < min(bound_m, truth.ate_m(out / "odometry.tum"))


@pytest.mark.parametrize("name", [DESK, ROOM])
def test_closures_are_within_ten_centimetres(run, name):
    out, truth = run(name)
    rows = loops(out)
    query, match = map(truth.rows, times(rows))
    attitudes = truth.attitudes[match] * Rotation.from_quat(LOOKING_FORWARD[3:]).inv()
    true = attitudes.inv().apply(truth.places[query] - truth.places[match])
    measured = np.array([[row[axis] for axis in "xyz"] for row in rows], float)
    assert np.mean([row["method"] == "stereo" for row in rows]) > 0.5
    assert np.linalg.norm(measured - true, axis=1).max() < 0.1


def test_most_of_the_desks_keyframe_edges_but_not_all_lie_within_their_ellipsoid(run):
    out, truth = run(DESK)
    with closing(MapReader(out / "map.catslam")) as saved:
        places = {place.index: place for place in saved.summaries()}
    rows = truth.rows(np.array([place.stamp_ns / 1e9 for place in places.values()]))
    true = poses.from_xyz_quat(np.c_[truth.places[rows], truth.attitudes[rows].as_quat()])
    true = dict(zip(places, true @ poses.invert(poses.from_xyz_quat(LOOKING_FORWARD)), strict=True))
    edges = [
        (edge.parent_from_base, poses.invert(true[edge.parent]) @ true[index], edge.covariance)
        for index, place in places.items()
        if (edge := place.odometry_edge)
    ]
    columns = map(np.array, zip(*edges, strict=True))
    assert 0.9 <= share_within(*columns, MOTION_CAPTURE_SIGMAS) <= 0.99


@pytest.mark.usefixtures("with_model")
def test_a_short_loop_keeps_its_closures_when_the_odometry_has_turned_too_far(data):
    """Thirty keyframes of the desk, with a made drift of 8° or 10° round their loop."""
    recording, words = open_recording(data / DESK), read_vocabulary()
    keyframes = (frame for frame in describe(recording, Config(), words) if frame.keyframe)
    frames = list(islice(keyframes, 10, 40))
    for error_deg in 8, -10:
        slam, found = Slam(resolve(Config(), recording), words), []
        pose, drift = frames[0].odom_from_base, poses.from_planar(0, 0, np.radians(error_deg) / 18)
        for last, frame in pairwise([frames[0], *frames]):
            pose = pose @ poses.invert(last.odom_from_base) @ frame.odom_from_base @ drift
            keyframe = replace(frame.keyframe, odom_from_base=pose)
            result = slam.process(replace(frame, odom_from_base=pose, keyframe=keyframe)).result
            found += result.closures.accepted
        assert len(found) >= 5


def test_the_desks_two_passes_make_one_coloured_cloud(run):
    out, _ = run(DESK)
    with closing(MapReader(out / "map.catslam")) as saved:
        placed = [(p.map_from_base, p.cloud) for p in keyframe_clouds(saved, saved.summaries())]
    clouds = [poses.transform(pose, cloud.points) for pose, cloud in placed]
    gaps_m, _ = KDTree(np.vstack(clouds[:20])).query(np.vstack(clouds[-10:]))
    assert np.median(gaps_m) < 0.02
    colours = np.vstack([cloud.colours[:, :3] for _, cloud in placed])
    assert np.mean(np.ptp(colours, axis=1) > 40) > 0.05


def test_eval_takes_the_benchmarks_groundtruth(run, tmp_path):
    """It has three lines of comment, and its own rate and clock ticks."""
    out, truth = run(DESK)
    stamps = np.arange(truth.stamps[0] - 0.003, truth.stamps[-1] + 0.01, 0.01)
    places = [np.interp(stamps, truth.stamps, axis) for axis in truth.places.T]
    table = np.column_stack([stamps, *places, truth.attitudes[truth.rows(stamps)].as_quat()])
    header = "ground truth trajectory\nfile: 'desk.bag'\ntimestamp tx ty tz qx qy qz qw"
    np.savetxt(tmp_path / "groundtruth.txt", table, "%.4f", header=header)
    catslam("eval", out, "--truth", tmp_path / "groundtruth.txt", "--out", tmp_path)
    (trial,) = json.loads((tmp_path / "eval.json").read_text())["trials"]
    assert trial["median"]["ate_after_m"] == pytest.approx(
        truth.ate_m(out / "trajectory.tum"), abs=0.002
    )


def test_the_nodes_give_the_same_result(data, ros, tmp_path):
    """Ten seconds of the room, at half the rate."""
    folder = tmp_path / "part"
    folder.mkdir()
    for name in "rgb", "depth", "camera_info.yaml":
        (folder / name).symlink_to(data / ROOM / name)
    for name in "rgb.txt", "depth.txt":
        (folder / name).write_text(
            "\n".join((data / ROOM / name).read_text().split("\n")[101:201:2])
        )
    for name, flags in ("direct", []), ("nodes", ["--ros"]):
        catslam("run", folder, "--out", tmp_path / name, *flags)
    direct, nodes = (np.loadtxt(tmp_path / name / "trajectory.tum") for name in ("direct", "nodes"))
    np.testing.assert_allclose(nodes, direct, atol=1e-6)
    assert loops(tmp_path / "nodes") == loops(tmp_path / "direct") != []


def test_the_rooms_floor_is_free_and_its_furniture_is_not(run):
    """The tablet starts by looking down, so the truth gives the heights. Its z is up."""
    out, truth = run(ROOM)
    with closing(MapReader(out / "map.catslam")) as saved:
        parts = list(keyframe_clouds(saved, saved.summaries()))
    ((grid, path_m),) = draw_floors(MappingConfig(), MAX_CELLS, parts).values()
    first = truth.attitudes[0].as_matrix() @ poses.from_xyz_quat(LOOKING_FORWARD)[:3, :3].T
    assert grid.level_from_map[2, :3] @ first[2] > np.cos(np.radians(4))
    placed = [poses.transform(grid.level_from_map @ p.map_from_base, p.cloud.points) for p in parts]
    points = np.vstack(placed)[::5]
    heights_m = points[:, 2] - np.quantile(points[:, 2], 0.03)
    cells = np.array([cell_at(grid, x_m, y_m) for x_m, y_m, _ in points])
    is_high = (heights_m > 0.15) & (heights_m < 1.8)
    is_open = (heights_m < 0.05) & (KDTree(points[is_high, :2]).query(points[:, :2])[0] > 0.2)
    assert is_open.sum() > 200
    assert np.mean(cells[is_open] == FREE) > 0.85
    assert np.mean(cells[is_high] == FREE) < 0.03
    assert np.mean([cell_at(grid, *place_m) == FREE for place_m in path_m]) > 0.95
