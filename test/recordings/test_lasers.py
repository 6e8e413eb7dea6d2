"""Laser SLAM on real logs, run as a user would."""

from contextlib import closing

import cv2
import numpy as np
import pytest
from support.relations import errors_of_file
from support.runs import catslam, number_after, summary

from catslam_ros.config import Config
from catslam_ros.formats.text import read_table
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.pipeline.slam import Slam
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.drive_log import RunReader
from catslam_ros.storage.vocabulary_file import read_vocabulary

BOUNDS_M = {"intel-lab": 0.020, "fr079": 0.040, "mit-killian": 0.12}
LOCALISING = Config().updated({"odometry.source": "laser", "localize": True})


@pytest.fixture(scope="module")
def runs(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lasers")
    for name in BOUNDS_M:
        catslam("run", next((data / name).glob("*.clf.bz2")), "--out", folder / name)
    return folder


@pytest.mark.parametrize("name", BOUNDS_M)
def test_the_relations_are_met(data, runs, name):
    errors = errors_of_file(runs / name / "trajectory.tum", next((data / name).glob("*.relations")))
    assert errors.scored > 0.98
    assert errors.metres.mean() < BOUNDS_M[name]


@pytest.mark.parametrize("name", BOUNDS_M)
def test_no_closure_contradicts_the_nearest_relation(data, runs, name):
    """Odometry leads from the relation's ends to the closure's. Some of Killian's are 0.9 m off."""
    table = read_table(next((data / name).glob("*.relations")), 8, "a relation")
    stamps_ns = read_table(runs / name / "odometry.tum", 8, "a pose").stamps_ns(0)
    order = np.argsort(stamps_ns)
    wanted_ns = np.array([table.stamps_ns(0), table.stamps_ns(1)]) - 10**5
    ends = order[np.searchsorted(stamps_ns, wanted_ns, sorter=order).clip(max=len(order) - 1)].T
    with closing(RunReader(runs / name / "map.catslam")) as saved:
        used_ns, odometry, _ = saved.frames
        scans = used_ns.searchsorted(saved.stamps_ns)
        closures = saved.closures()
        assert saved.sessions.max() == 0
    errors_m = []
    for closure in closures:
        match, query = scans[[closure.match, closure.query]]
        apart = np.abs(np.sort(ends) - [match, query]).sum(axis=1)
        if apart[row := apart.argmin()] <= 40:
            first, second = ends[row]
            true = poses.from_planar(*table.numbers()[row, [2, 3, 7]])
            if first > second:
                first, second, true = second, first, poses.invert(true)
            there = odometry[first] @ true @ poses.invert(odometry[second]) @ odometry[query]
            errors_m.append(poses.distance_m(there - odometry[match] @ closure.match_from_query))
    assert len(errors_m) > 100
    assert max(errors_m) < (1.0 if name == "mit-killian" else 0.35)


def test_the_veer_of_intel_s_pioneer_is_the_only_fault(runs):
    faults = {name: summary(runs / name)["faults"] for name in BOUNDS_M}
    assert [list(each) for each in faults.values()] == [["wheels_veer"], [], []]
    text = faults["intel-lab"]["wheels_veer"]
    assert number_after("veer", text) == pytest.approx(3.75, abs=0.4)
    assert "to the right" in text


def localised(data, runs, log, name, rows):
    """The keyframes of some of a log's scans, with no wheels, in the map of `name`."""
    recording = open_recording(next((data / log).glob("*.clf.bz2")))
    scans = [event for event in recording.events() if isinstance(event, Scan)]
    with closing(
        Slam(LOCALISING, read_vocabulary(), recording.sensors, runs / name / "map.catslam")
    ) as slam:
        return [frame for scan in scans[rows] for frame in slam.add(scan) if frame.result]


@pytest.mark.parametrize(("log", "name"), [("fr079", "intel-lab"), ("intel-lab", "fr079")])
def test_a_robot_is_never_placed_in_another_building(data, runs, log, name):
    frames = localised(data, runs, log, name, slice(4000))
    assert len(frames) > 150
    assert not any(frame.result.anchored or frame.result.closures.accepted for frame in frames)


@pytest.mark.parametrize("first", [7000, 9500, 12000])
def test_a_later_pass_is_found_with_no_hint(data, runs, first):
    frames = localised(data, runs, "intel-lab", "intel-lab", slice(first, first + 1000))
    with closing(RunReader(runs / "intel-lab/map.catslam")) as saved:
        stamps_ns, _, path = saved.frames
    assert all(frame.result.anchored for frame in frames[8:])
    for frame in filter(lambda frame: frame.result.anchored, frames):
        mapped = path[stamps_ns.searchsorted(frame.stamp_ns)]
        assert poses.distance_m(frame.result.map_from_base - mapped) < 0.2


def test_the_turtlebots_walls_are_single_and_straight(data, tmp_path):
    catslam("run", data / "turtlebot4-bag", "--out", tmp_path)
    catslam(
        "export",
        tmp_path / "map.catslam",
        "--grid",
        tmp_path / "grid.yaml",
        "--set",
        "mapping.cell_m=0.05",
    )
    (image,) = tmp_path.glob("grid.p*")
    walls = np.uint8(cv2.imread(str(image), 0) == 0)
    lines = cv2.HoughLinesP(walls, 1, np.radians(0.5), 40, minLineLength=60, maxLineGap=3)
    lines = lines.reshape(-1, 4)
    x0, y0, x1, y1 = lines[np.hypot(*(lines[:, 2:] - lines[:, :2]).T).argmax()]
    along = (np.argwhere(walls) @ [1j, 1] - complex(x0, y0)) / complex(x1 - x0, y1 - y0)
    length = abs(complex(x1 - x0, y1 - y0))
    across_m = 0.05 * length * along.imag[(abs(along.real - 0.5) < 0.45)]
    assert 0.05 * length > 4
    assert np.quantile(abs(across_m[abs(across_m) < 0.5]), 0.9) < 0.1
