import math

import pytest

from catslam_ros.geometry.poses import from_planar
from catslam_ros.odometry.breaks import BreakDetector, seems_unbroken
from catslam_ros.sensors.clock import has_looped


def jumps(places):
    """Of x and yaw, ten times a second."""
    watch = BreakDetector()
    return [
        step
        for step, (x, yaw) in enumerate(places)
        if watch.add(
            step * 10**8, (x, 0, 0, 0, 0, math.sin(yaw / 2), math.cos(yaw / 2))
        ).break_reason
    ]


@pytest.mark.parametrize("speed_m_s", [0.3, 30])
def test_driving_through_the_origin_is_no_jump(speed_m_s):
    assert jumps([(speed_m_s * step / 10, 0) for step in range(-9, 9)]) == []


def test_a_small_leap_is_a_jump_only_if_it_lands_on_the_origin():
    assert jumps([(0.9, 0), (0.95, 0), (1.95, 0), (2, 0)]) == []
    assert jumps([(0.9, 0), (0.95, 0), (0, 0), (0.05, 0)]) == [2]


def test_a_large_leap_or_turn_is_one_jump():
    assert jumps([(5, 0), (5.1, 0), (15, 0), (15.1, 0), (15.2, 3), (15.3, 3)]) == [2, 4]


@pytest.mark.parametrize(("speed_m_s", "is_unbroken"), [(50, True), (150, False)])
def test_watched_and_unwatched_odometry_have_one_speed_limit(speed_m_s, is_unbroken):
    assert (not jumps([(9 + speed_m_s * step / 10, 0) for step in range(11)])) == is_unbroken
    assert seems_unbroken(from_planar(9, 0, 0), from_planar(9 + speed_m_s, 0, 0), 1) == is_unbroken


def test_only_a_large_step_back_is_a_loop():
    assert [has_looped(last, 10**9) for last in (None, 0, 15 * 10**8, 3 * 10**9)] == [0, 0, 0, 1]
