import numpy as np
import pytest

from catslam_ros.geometry import poses
from catslam_ros.recognition.links import Links
from catslam_ros.recognition.rows import RowClosure
from catslam_ros.recognition.trajectory import Trajectory


def straight(count=200):
    trajectory = Trajectory()
    for _ in range(count):
        trajectory.append(np.array([1.0, 0, 0]))
    return trajectory


def closure(query, match, ahead_m=0.0, turned=False):
    pose = poses.from_planar(ahead_m, 0, np.pi * turned)
    return RowClosure(query, match, pose, np.eye(6), turned)


@pytest.mark.parametrize(("turned", "lands"), [(False, 10.5), (True, 10.1)])
def test_crossing_keeps_the_place_and_can_be_undone(turned, lands):
    links, rng = Links(straight()), np.random.default_rng(0)
    links.apply([closure(100, 10, 0.3, turned)])
    there, flipped = links.cross(np.array([100.2]), np.array([False]), 150, rng)
    assert (there[0], flipped[0]) == (pytest.approx(lands), turned)
    back, flipped = links.cross(np.array([10.3]), np.array([turned]), 150, rng)
    assert (back[0], flipped[0]) == (pytest.approx(100.0), False)


def test_a_place_spans_the_laps_until_a_closure_is_withdrawn():
    links, second = Links(straight()), closure(150, 101, 0.0, turned=True)
    links.apply([closure(100, 10), second])
    assert sorted(links.same_place(10, 1.2)) == [9, 10, 11, 99, 100, 101, 150, 151, 152]
    links.apply([], [second])
    assert sorted(links.same_place(10, 1.2)) == [9, 10, 11, 99, 100, 101]
