import json

import pytest
from support import made_recordings as made
from typer.testing import CliRunner

from catslam_ros.cli.main import app
from catslam_ros.sources.bag.writer import write_bag


def catslam(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_a_bag_and_the_map_made_from_it(tmp_path):
    bag, choice = tmp_path / "bag", ("--set", "ros.cameras=stereo/left")
    write_bag(bag, made.SENSORS, made.events())
    facts = json.loads(catslam("info", bag, "--json"))
    assert (facts["messages"], facts["frames"]) == (1 + 21 * 7 + 5 * 4, 5)
    assert (facts["stereo"]["pairs"], facts["odometry_source"]) == (21, "stereo")
    assert "odometry_source: external" in catslam("info", bag, *choice)
    catslam("run", bag, "--out", tmp_path / "out", *choice)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    facts = json.loads(catslam("info", tmp_path / "out/map.catslam", "--json"))
    assert summary["frames"] == 21
    assert facts["keyframes"] == summary["keyframes"] > 2
    assert catslam("info", tmp_path / "out/map.catslam").startswith("kind: map\nversion: 3\n")


@pytest.mark.parametrize(("name", "count"), [("mcap", 20), ("zstd-file", 775)])
def test_a_bag_without_a_camera(data, name, count):
    facts = json.loads(catslam("info", data / "bags" / name, "--json"))
    assert facts["messages"] == count
    assert "no Image" in facts["cannot_run"]
