"""Every released format must open for ever. Add a file here with each new version; change none."""

import shutil
from contextlib import closing

import numpy as np
import pytest
from support.paths import MAPS
from support.runs import catslam

from catslam_ros.storage.map_reader import MapReader


def test_a_version_1_map_opens_whole():
    """Two simulated sessions along one street, with a rig, stereo and lasers."""
    with closing(MapReader(MAPS[0])) as saved:
        places, closures, keyframe = list(saved.places()), saved.closures(), saved.keyframe(3)
    assert [place.session for place in places] == [0] * 16 + [1] * 10
    assert [place.index for place in places if place.odometry_edge is None] == [0, 16]
    assert [(c.query, c.match, c.method) for c in closures] == [
        (16, 4, "stereo"),
        (17, 5, "stereo"),
        (18, 6, "stereo"),
        (19, 7, "stereo"),
        (20, 9, "stereo"),
        (21, 9, "stereo"),
        (22, 11, "stereo"),
        (23, 12, "stereo"),
        (24, 12, "stereo"),
        (25, 13, "stereo"),
    ]
    np.testing.assert_allclose(
        places[-1].map_from_base[:3, 3], [9.5177, -0.2868, -0.0627], atol=1e-3
    )
    sizes = (
        keyframe.rig,
        keyframe.words,
        keyframe.features,
        keyframe.landmarks.points,
        keyframe.cloud,
    )
    assert list(map(len, sizes)) == [5, 228, 235, 242, 192]
    assert keyframe.thumbnail.startswith(b"\xff\xd8")


@pytest.mark.parametrize("path", MAPS, ids=lambda path: path.name)
def test_an_old_map_can_be_carried_on_and_exported(path, tmp_path):
    first, both = shutil.copy(path, tmp_path), tmp_path / "both.catslam"
    assert "Joined" in catslam("merge", first, path, "--out", both).stdout
    catslam("export", first, "--cloud", tmp_path / "c.ply", "--trajectory", tmp_path / "t.tum")
    assert (tmp_path / "c.ply").stat().st_size > 10_000
    assert len(np.loadtxt(tmp_path / "t.tum")) >= 10
