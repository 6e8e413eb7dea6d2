from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.factories import make_closure
from support.made_frames import verified_at

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.graph import factor_graph
from catslam_ros.pipeline.pose_graph import PoseGraph
from catslam_ros.storage.map_reader import MapReader

MEASURED = poses.from_planar(33.9, 0, 0)
"""Keyframe 133 from keyframe 65, which odometry puts at 34 m."""


@pytest.fixture
def pose_graph(tmp_path, monkeypatch):
    """Its last closure came too soon after a solve to start another."""
    monkeypatch.setattr(factor_graph, "KEYFRAMES_PER_GAP", 25)
    pose_graph = PoseGraph(Config(), "words", tmp_path / "map.catslam")
    for number in range(134):
        frame = verified_at(number)
        if number in (130, 133):
            match, pose = (0, poses.from_planar(65, 0, 0)) if number == 130 else (65, MEASURED)
            closure = make_closure(number, match, pose, 1e-6 * np.eye(6))
            frame = replace(frame, closure=closure)
        assert len(pose_graph.process(frame).result.closures.accepted) == (number in (130, 133))
    return pose_graph


def span_m(places):
    return (poses.invert(places[65]) @ places[133])[0, 3]


@pytest.mark.parametrize("ending", ["save", "close"])
def test_a_last_closure_is_solved_before_the_poses_are_stored(pose_graph, tmp_path, ending):
    path = tmp_path / ("copy.catslam" if ending == "save" else "map.catslam")
    if ending == "save":
        pose_graph.save(path)
    pose_graph.close()
    with closing(MapReader(path)) as saved:
        stored = [place.map_from_base for place in saved.summaries()]
    assert span_m(stored) == pytest.approx(MEASURED[0, 3], abs=0.005)


def test_a_lone_closure_is_solved_as_the_robot_drives_on(pose_graph):
    results = [pose_graph.process(verified_at(number)).result for number in range(134, 144)]
    assert sum(result.revised for result in results) == 1
    assert span_m(pose_graph.poses()[1]) == pytest.approx(MEASURED[0, 3], abs=0.005)
    pose_graph.close()
