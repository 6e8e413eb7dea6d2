import numpy as np
import pytest

from catslam_ros.geometry.clouds import Scan

ANGLES = np.radians(np.arange(-180, 180))
RANGE_M = 6.0


def misses(ranges_m):
    mount = 0, 0, 0, 0, 0, 0, 1
    return Scan.from_ranges(0, "laser", mount, -np.pi, np.radians(1), ranges_m, 0.1, RANGE_M).misses


def beside_a_wall(no_return):
    """It is 1.5 m to the right, and all else is out of range."""
    ranges_m = 1.5 / np.maximum(-np.sin(ANGLES), 1e-9)
    return np.where(ranges_m < RANGE_M, ranges_m, no_return)


@pytest.mark.parametrize("no_return", [np.inf, RANGE_M, RANGE_M + 1, np.finfo("f4").max])
def test_out_of_range_is_free_nearly_as_far_as_the_laser_sees(no_return):
    ranges_m = beside_a_wall(no_return)
    found = misses(ranges_m)
    assert len(found) == np.sum(ranges_m >= RANGE_M)
    assert np.linalg.norm(found, axis=1) == pytest.approx(0.87 * RANGE_M, rel=0.04)
    assert found[:, 1].min() > -1.5


@pytest.mark.parametrize("no_return", [np.nan, 0, -np.inf, 0.05, -1])
def test_a_fault_or_something_too_near_frees_nothing(no_return):
    assert not len(misses(beside_a_wall(no_return)))


def test_a_black_panel_frees_nothing_behind_it():
    ranges_m = beside_a_wall(np.inf)
    ranges_m[60:120] = np.inf
    assert misses(ranges_m)[:, 1].min() > -1.5


def test_a_covered_laser_frees_nothing():
    assert not len(misses(np.full(360, np.inf)))


def test_a_driver_that_reports_failures_as_infinity_is_believed_half_as_far():
    ranges_m = beside_a_wall(np.inf)
    ranges_m[90] = np.inf
    assert np.linalg.norm(misses(ranges_m), axis=1) == pytest.approx(0.48 * RANGE_M, rel=0.04)
    ranges_m[270] = 1.0  # Now neither gap has a fading wall on both sides.
    assert not len(misses(ranges_m))


def test_a_masked_sector_beside_a_far_wall_that_does_not_fade_frees_nothing():
    ranges_m = 5 / np.maximum(abs(np.cos(ANGLES)), 0.9)
    ranges_m[abs(ANGLES) > 2.4] = np.inf
    assert not len(misses(ranges_m))
