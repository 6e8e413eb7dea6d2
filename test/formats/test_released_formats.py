"""Every released format must open for ever. Add a file here with each new version; change none."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.paths import MAPS
from support.runs import catslam

from catslam_ros.config import Config
from catslam_ros.pipeline.slam import Slam
from catslam_ros.storage import map_schema
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.vocabulary_file import read_vocabulary


def test_a_version_1_map_opens_whole():
    """Two simulated sessions along one street, with a rig, stereo and lasers."""
    with closing(MapReader(MAPS[0])) as saved:
        places, closures, keyframe = saved.summaries(), saved.closures(), saved.keyframe(3)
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


def test_a_version_2_map_opens_whole():
    """Three simulated passes with a camera and a laser, of which the first had the model."""
    with closing(MapReader(MAPS[1])) as saved:
        saved.check_whole()
        places, closures, revisits = saved.summaries(), saved.closures(), list(saved.revisits())
        patches, keyframe = saved.patches(saved.indices()), saved.keyframe(3)
        assert saved.model_identity.startswith("facebook/dinov2-small@ed25f3a")
    assert [place.session for place in places] == [0] * 12 + [1] * 23 + [2] * 9
    assert [closure.query for closure in closures] == [*range(12, 29), *range(35, 44)]
    np.testing.assert_allclose(places[-1].map_from_base[:3, 3], [7.1194, -0.3325, 0], atol=1e-3)
    assert [found is not None for found in patches] == [True] * 12 + [False] * 32
    own = keyframe.patches
    assert (own.grids, own.tokens.shape) == (((12, 16),), (192, 64))
    sums = [values.sum(dtype=int) for values in (own.tokens, own.brightness, own.summary)]
    assert sums == [-8263, 24842, -151]
    assert list(map(len, (keyframe.words, keyframe.features, keyframe.cloud))) == [240, 248, 163]
    assert [(r.index, r.nearest.parent, len(r.cloud)) for r in revisits] == [
        (44, 9, 168),
        (45, 10, 167),
    ]
    assert revisits[0].nearest.parent_from_base[1, 3] == pytest.approx(-0.1056, abs=1e-4)


def test_a_version_1_file_changes_only_when_it_is_continued(tmp_path):
    path, vocabulary = Path(shutil.copy(MAPS[0], tmp_path)), read_vocabulary()
    catslam("info", path)
    Slam(Config().updated({"localize": True}), vocabulary, map_path=path).close()
    assert path.read_bytes() == MAPS[0].read_bytes()

    Slam(Config(), vocabulary, map_path=path).close()
    with closing(MapReader(MAPS[0])) as before, closing(MapReader(path)) as after:
        assert (before.version, after.version) == (1, map_schema.VERSION)
        assert after.db.has_checksums
        after.check_whole()
        for table in "keyframes", "rigs", "views", "landmarks", "clouds", "closures":
            query = f"SELECT * FROM {table}"
            assert after.db.rows(query) == before.db.rows(query) != []


@pytest.mark.parametrize("path", MAPS, ids=lambda path: path.name)
def test_an_old_map_can_be_carried_on_and_exported(path, tmp_path):
    first, both = shutil.copy(path, tmp_path), tmp_path / "both.catslam"
    assert "Joined" in catslam("merge", first, path, "--out", both).stdout
    catslam("export", first, "--cloud", tmp_path / "c.ply", "--trajectory", tmp_path / "t.tum")
    assert (tmp_path / "c.ply").stat().st_size > 10_000
    assert len(np.loadtxt(tmp_path / "t.tum")) >= 10
