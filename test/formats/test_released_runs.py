"""What a release's `catslam run` wrote, used with new images by today's commands and API.

Each run-N holds the files that the release of map format N wrote for one pass along a simulated
street. `revisit` is a later pass, whose truth is in that map's frame.
"""

import json
import shutil
from contextlib import closing

import cv2
import numpy as np
import pytest
from support.paths import FORMATS
from support.runs import catslam, loops

from catslam_ros.api import Camera, LoopCloser
from catslam_ros.geometry import poses
from catslam_ros.storage.map_reader import MapReader

REVISIT = FORMATS / "revisit"
INPUT = REVISIT, "--odometry", REVISIT / "odometry.tum"
TRUTH = np.loadtxt(REVISIT / "truth.tum")


@pytest.fixture(params=["run-1", "run-2"])
def old(request, tmp_path):
    return shutil.copytree(FORMATS / request.param, tmp_path / request.param)


def assert_at_the_truth(places):
    """The last few, by when the robot must have been placed."""
    assert np.linalg.norm(places[-5:] - TRUTH[-5:, 1:4], axis=1).max() < 0.15


@pytest.mark.parametrize(("flags", "sessions"), [(["--localize"], 1), ([], 2)])
def test_a_later_drive_finds_itself_in_the_map_under_the_old_settings(
    old, tmp_path, flags, sessions
):
    saved, out = old / "map.catslam", tmp_path / "out"
    before = saved.read_bytes()
    catslam("run", *INPUT, "--config", old / "config.yaml", "--map", saved, *flags, "--out", out)
    assert len(loops(out)) >= 10
    assert_at_the_truth(np.loadtxt(out / "trajectory.tum")[:, 1:4])
    with closing(MapReader(out / "map.catslam")) as after:
        assert len({place.session for place in after.summaries()}) == sessions
    assert saved.read_bytes() == before


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    catslam("run", *INPUT, "--out", folder := tmp_path_factory.mktemp("new"))
    return folder


def test_a_new_map_merges_into_the_old_one(old, new, tmp_path):
    both, path = tmp_path / "both.catslam", tmp_path / "both.tum"
    catslam("merge", old / "map.catslam", new / "map.catslam", "--out", both)
    catslam("export", both, "--trajectory", path)
    assert_at_the_truth(np.loadtxt(path)[:, 1:4])


def test_the_run_can_still_be_described_and_scored(old):
    info = json.loads(catslam("info", old / "map.catslam", "--json").stdout)
    promised = {"kind": "map", "version": int(old.name[-1]), "keyframes": 20, "sessions": 1}
    assert (promised | {"closures": 0, "metric": True}).items() <= info.items()
    assert "vocabulary" in info
    catslam("eval", old, "--truth", old / "odometry.tum", "--out", old / "scores")
    assert list((old / "scores").glob("*.json"))


def test_the_manuals_first_program_continues_the_map(old):
    odometry = poses.from_xyz_quat(np.loadtxt(REVISIT / "odometry.tum")[:, 1:])
    camera = Camera(320, 240, "pinhole", focal_px=(220.0, 220.0), centre_px=(159.5, 119.5))
    closer, found = LoopCloser(camera, map_path=str(old / "map.catslam")), []
    for second, file in enumerate(sorted(REVISIT.glob("*.jpg"))):
        found += closer.add((100 + second) * 10**9, cv2.imread(str(file), 0), odometry[second])
    assert np.linalg.norm(closer.pose()[:3, 3] - TRUTH[-1, 1:4]) < 0.15
    stamps_ns, map_from_base = closer.trajectory()
    closer.close()
    assert len(found) >= 10
    assert all(loop.match_ns < 20 * 10**9 < loop.query_ns and not loop.withdrawn for loop in found)
    assert map_from_base.shape == (len(stamps_ns), 4, 4)
    assert len(stamps_ns) > 20
