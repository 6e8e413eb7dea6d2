"""Carrying on from a saved map, on real recordings."""

import json

import numpy as np
import pytest
from support.runs import KITTI_REVISITS, Truth, catslam, kitti_part, loops, times


@pytest.fixture(scope="module")
def halves(data, tmp_path_factory):
    """The run of the first 1,000 frames, and the input of the rest."""
    folder = tmp_path_factory.mktemp("halves")
    catslam("run", *kitti_part(data, folder / "first", slice(1000)), "--out", folder / "day1")
    return folder / "day1", kitti_part(data, folder / "second", slice(1000, None))


def test_a_second_day_joins_the_first(data, halves, tmp_path):
    (first, second), truth = halves, Truth(data / "truth/kitti-00-loop.tum")
    before = (first / "map.catslam").read_bytes()
    catslam("run", *second, "--map", first / "map.catslam", "--out", tmp_path)
    closed = loops(tmp_path)
    assert truth.gaps_m(closed).max() < 5
    assert truth.coverage(closed, KITTI_REVISITS, reach_m=2) >= 0.85
    assert {row["match_session"] for row in closed} == {"0"}
    assert truth.ate_m(first / "trajectory.tum", tmp_path / "trajectory.tum") < 6
    assert (first / "map.catslam").read_bytes() == before
    assert json.loads(catslam("info", tmp_path / "map.catslam", "--json").stdout)["sessions"] == 2


def test_maps_recorded_apart_merge(data, halves, tmp_path):
    first, second = halves
    catslam("run", *second, "--out", tmp_path)
    both = tmp_path / "both.catslam"
    said = catslam("merge", first / "map.catslam", tmp_path / "map.catslam", "--out", both).stdout
    assert "Joined" in said
    catslam("export", both, "--trajectory", tmp_path / "both.tum")
    assert np.loadtxt(tmp_path / "both.tum")[-1, 0] > 170
    assert Truth(data / "truth/kitti-00-loop.tum").ate_m(tmp_path / "both.tum") < 6


def test_one_walk_localises_in_the_map_of_another(data, tmp_path):
    catslam("run", data / "gardens-point/day_left", "--out", tmp_path / "left")
    saved = tmp_path / "left/map.catslam"
    right = tmp_path / "right"
    catslam("run", data / "gardens-point/day_right", "--map", saved, "--localize", "--out", right)
    off = np.abs(np.subtract(*times(loops(right))))
    assert off.max() <= 10
    assert np.sum(off <= 3) / 200 >= 0.8
    assert json.loads(catslam("info", right / "map.catslam", "--json").stdout)["keyframes"] == 200
