import numpy as np
import pytest

from catslam_ros.sensors.nearest import OF_DEPTH, OF_RIG, NearestPairer, find_nearest, lags_of

MS = 10**6


def by_search(stamp_ns, others_ns, reach):
    near = [ns for ns in others_ns if -reach.before_ns <= ns - stamp_ns <= reach.after_ns]
    return min(near, key=lambda ns: abs(ns - stamp_ns), default=None)


@pytest.mark.parametrize("reach", [OF_DEPTH, OF_RIG])
@pytest.mark.parametrize("seed", range(10))
def test_a_bag_and_live_topics_both_find_the_nearest(reach, seed):
    rng = np.random.default_rng(seed)
    first, other = (rng.integers(20 * MS, most * MS, 60).cumsum() for most in (200, 300))
    expected = [by_search(ns, other, reach) for ns in first]
    rows = find_nearest(first, other, reach)
    assert [other[row] if row >= 0 else None for row in rows] == expected

    pairer, late_ns = NearestPairer(["a", "b"], reach), rng.integers(-150 * MS, 150 * MS)
    arrivals = sorted([(ns, 0, ns) for ns in first] + [(ns + late_ns, 1, ns) for ns in other])
    groups = [g for _, camera, ns in arrivals for g in pairer.add(camera, int(ns), ns)]
    whole = [pair for pair in zip(first, expected, strict=True) if pair[1] or reach.is_optional]
    assert groups + pairer.flush() == whole


def test_images_stop_waiting_for_silent_depth_until_it_is_back():
    pairer = NearestPairer(["image", "depth"], OF_DEPTH, depth=3)
    assert [len(pairer.add(0, step * 33 * MS, step)) for step in range(6)] == [0, 0, 0, 4, 1, 1]
    assert pairer.add(1, 170 * MS, "old") == pairer.add(0, 200 * MS, 6) == []
    assert pairer.add(1, 203 * MS, "new") == [(6, "new")]


def test_another_clock_is_named():
    pairer = NearestPairer(["image", "depth"], OF_DEPTH)
    for step in range(15):
        pairer.add(1, (5000 + 33 * step) * MS, step)
        pairer.add(0, 33 * step * MS, step)
    assert "image and depth do not pair" in pairer.complaint()
    assert "one clock" in pairer.complaint()


def test_only_cameras_that_are_out_of_step_have_lags():
    assert lags_of([100 * MS, 102 * MS, 97 * MS]) == ()
    assert lags_of([100 * MS, 102 * MS, 60 * MS]) == (0, 0, -40 * MS)
