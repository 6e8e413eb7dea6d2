"""Gardens Point by day and by night, with the model."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from support.runs import catslam, link_images, loops, times

from catslam_ros.storage.map_reader import MapReader

pytestmark = pytest.mark.usefixtures("with_model")


def walk(data, name):
    return sorted((data / "gardens-point" / name).glob("*.jpg"))


def recall(run, lap, frames):
    """No closure may be false."""
    off = np.abs(np.subtract(*times(loops(run))) - lap)
    assert off.max() <= 10
    return np.count_nonzero(off <= 3) / frames


@pytest.fixture(scope="module")
def day_map(data, with_model, tmp_path_factory):
    out = tmp_path_factory.mktemp("day")
    catslam("run", data / "gardens-point/day_right", "--out", out)
    return out / "map.catslam"


def test_a_night_walk_closes_with_the_day_s_and_the_report_says_by_what(data, tmp_path):
    both = link_images(tmp_path / "in", walk(data, "day_right") + walk(data, "night_right"))
    assert not catslam("run", both, "--out", tmp_path).stderr
    assert recall(tmp_path, 200, 100) >= 0.97
    assert {(row["method"], row["x"]) for row in loops(tmp_path)} == {
        ("patches", ""),
        ("two_view", ""),
    }
    report = (tmp_path / "report.html").read_text()
    assert "Closures found by patches" in report
    assert "found by patches &middot;" in report


def test_the_two_day_walks(data, tmp_path):
    both = link_images(tmp_path / "in", walk(data, "day_left") + walk(data, "day_right"))
    catslam("run", both, "--out", tmp_path)
    assert recall(tmp_path, 200, 200) >= 0.97


def test_the_nodes_localise_by_night_in_a_day_map(data, day_map, ros, tmp_path):
    night, out = data / "gardens-point/night_right", tmp_path / "ros"
    catslam("run", night, "--map", day_map, "--localize", "--ros", "--out", out)
    assert recall(out, 0, 100) >= 0.9
    with closing(MapReader(out / "map.catslam")) as saved:
        assert len(saved.indices()) == 200


def test_places_that_were_never_seen_by_day_close_nothing(data, tmp_path):
    catslam(
        "run",
        link_images(tmp_path / "in", walk(data, "day_right")[115:] + walk(data, "night_right")),
        "--out",
        tmp_path,
    )
    assert not loops(tmp_path)


def test_patches_cost_an_image_under_15_kb_of_the_map(day_map, tmp_path):
    with closing(MapReader(day_map)) as saved:
        assert all(saved.patches(range(200)))
    with closing(sqlite3.connect(shutil.copy(day_map, tmp_path))) as file:
        file.executescript("DROP TABLE patches; VACUUM")
    assert day_map.stat().st_size - (tmp_path / day_map.name).stat().st_size < 200 * 15_000


def test_a_map_made_with_and_without_the_model_continues_localises_and_merges(data, tmp_path):
    day, night = walk(data, "day_right"), walk(data, "night_right")

    def run(name, images, *options):
        folder = link_images(tmp_path / f"{name}-in", images)
        catslam("run", folder, "--out", tmp_path / name, *options)
        return tmp_path / name / "map.catslam"

    old = run("old", day[30:70], "--set", "detector.model=off")
    mixed = run("mixed", day[:45], "--map", old)
    assert "dinov2-small" in json.loads(catslam("info", mixed, "--json").stdout)["model"]
    tour = night[:25] + walk(data, "day_left")[50:70]
    run("tour", tour, "--map", mixed, "--localize")
    queries, matches = times(loops(tmp_path / "tour"))
    assert np.abs(np.where(queries < 25, queries, queries - 5) - matches).max() <= 10
    assert np.count_nonzero(queries < 25) >= 18, "by night, in the part that has patches"
    assert np.count_nonzero(queries >= 25) >= 12, "by day, in the part that has none"
    evening = run("evening", night[:25])
    assert "Joined" in catslam("merge", mixed, evening, "--out", tmp_path / "both.catslam").stdout
