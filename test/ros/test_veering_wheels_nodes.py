"""Wheels that one camera mends give the same run from a bag and through the nodes."""

import pytest

pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")

from support import veering_robot as robot
from support.runs import catslam, summary

from catslam_ros.records.events import Sensors
from catslam_ros.sources.bag.writer import write_bag


def test_the_nodes_mend_and_name_as_the_offline_run_does(ros, tmp_path):
    path = robot.path([*robot.LAP, (2, 0)])
    events = robot.events(robot.Wheels(veer_deg_m=4).report(path), robot.images(path))
    write_bag(tmp_path / "bag", Sensors((robot.LENS,)), events)
    runs = tmp_path / "offline", tmp_path / "nodes"
    for run, how in zip(runs, ([], ["--ros"]), strict=True):
        catslam("run", tmp_path / "bag", "--out", run, "--set", "detector.model=off", *how)
        assert summary(run)["closures"] >= 3
        assert list(summary(run)["faults"]) == ["wheels_veer"]
    for name in "trajectory.tum", "loops.csv":
        assert (runs[0] / name).read_text() == (runs[1] / name).read_text()
