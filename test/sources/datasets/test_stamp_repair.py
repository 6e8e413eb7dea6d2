import numpy as np
import pytest

from catslam_ros.sources.datasets.stamp_repair import rising

PERIOD_NS = 200_000_000
TRUE_NS = 10**18 + PERIOD_NS * np.arange(200)


def test_stamps_that_rise_are_kept_however_uneven():
    stamps_ns = np.cumsum([5, 1, 10**12, 1, 10**9])
    assert rising(stamps_ns).tolist() == stamps_ns.tolist()


@pytest.mark.parametrize("error_s", [0.2, 0.9, 3, 60, 1e8, -0.2, -0.9, -60, -1e9])
def test_one_wrong_stamp_moves_only_its_neighbours(error_s):
    stamps_ns = TRUE_NS.copy()
    stamps_ns[100] += int(error_s * 1e9)
    repaired_ns = rising(stamps_ns)
    assert np.diff(repaired_ns).min() >= PERIOD_NS / 2
    assert set(np.flatnonzero(repaired_ns != TRUE_NS)) <= set(range(80, 101))
    assert abs(repaired_ns - TRUE_NS).max() < 10**9


@pytest.mark.parametrize("at", [1, 50, 150, 199])
def test_after_a_reset_the_stamps_follow_on(at):
    stamps_ns = np.r_[TRUE_NS[:at], TRUE_NS[at:] - 10**12]
    assert rising(stamps_ns).tolist() == TRUE_NS.tolist()


def test_a_clock_of_whole_seconds_is_spread_out_and_stays_above_zero():
    repaired_ns = rising(np.arange(200) // 5 * 10**9)
    assert repaired_ns[0] == 0
    assert np.diff(repaired_ns).min() >= PERIOD_NS / 2
    assert abs(repaired_ns - PERIOD_NS * np.arange(200)).max() < 10**9
