from types import SimpleNamespace

import numpy as np
import pytest

from catslam_ros.geometry.clouds import Scan
from catslam_ros.records.events import Device, Sensors
from catslam_ros.sensors.frames import IDENTITY
from catslam_ros.sensors.kinds.kind import Reading
from catslam_ros.sensors.kinds.lasers import LASER
from catslam_ros.sensors.kinds.table import layout_of


def decoded(message):
    return LASER.decode(Reading("laser", [message], [0]))


def laser_scan(ranges, step_rad=np.pi / 2, time_increment=0.0):
    return SimpleNamespace(
        angle_min=0.0, angle_increment=step_rad, time_increment=time_increment,
        range_min=0.1, range_max=10.0, ranges=ranges, intensities=[],
    )  # fmt: skip


@pytest.mark.parametrize(
    ("increment_s", "times_s"),
    [(0.01, [0, 0.02]), (-0.01, [0, -0.02]), (0, []), (np.nan, []), (np.inf, []), (0.6, [])],
)
def test_each_return_keeps_its_time_unless_that_is_absurd(increment_s, times_s):
    scan = decoded(laser_scan([1, np.inf, 2], time_increment=increment_s))
    assert scan.times_s.tolist() == pytest.approx(times_s)


def test_the_beams_may_turn_clockwise_and_vary_in_number():
    expected = np.array([[1, 0, 0], [0, -2, 0], [-3, 0, 0]])
    for count in 2, 3, 0, 2:
        scan = decoded(laser_scan([1, 2, 3][:count], -np.pi / 2))
        assert scan.points == pytest.approx(expected[:count], abs=1e-6)


@pytest.mark.parametrize("reflectance", [[], [5, 6]])
@pytest.mark.parametrize(("times_s", "is_kept"), [([-0.1, 1 / 30], True), ([0, 1e5], False)])
def test_a_cloud_carries_its_times_exactly(reflectance, times_s, is_kept):
    scan = Scan(0, "laser", IDENTITY, *map(np.float32, (np.eye(2, 3), reflectance, times_s)))
    ((_, message),) = LASER.encode(scan, layout_of(Sensors((), None, (Device("laser", "laser"),))))
    back = decoded(message)
    assert back.times_s.tolist() == (scan.times_s.tolist() if is_kept else [])
    assert (back.points.tolist(), back.reflectance.tolist()) == (scan.points.tolist(), reflectance)
