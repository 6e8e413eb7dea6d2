"""What `catslam merge` leaves when it fails. test/recordings has merges of real maps."""

import pytest
from support.paths import MAPS

from catslam_ros.cli.maps import merge
from catslam_ros.errors import CatslamError


def test_an_interrupted_merge_leaves_no_map(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("catslam_ros.pipeline.slam.Slam.process", interrupt)
    with pytest.raises(KeyboardInterrupt):
        merge(MAPS[0], MAPS[0], tmp_path / "both.catslam")
    assert not any(tmp_path.iterdir())


def test_mistakes_are_refused(tmp_path):
    with pytest.raises(CatslamError, match="localize would add nothing"):
        merge(MAPS[0], MAPS[0], tmp_path / "both.catslam", ["localize=true"])
    with pytest.raises(CatslamError, match="is a folder; give a file"):
        merge(MAPS[0], tmp_path, tmp_path / "both.catslam")
    assert not any(tmp_path.iterdir())
