import numpy as np
import pytest

from catslam_ros.sensors.kinds.cameras import RIG
from catslam_ros.sensors.kinds.kind import Reading
from catslam_ros.sensors.pairing import (
    DEPTH_WINDOW,
    RIG_WINDOW,
    TOLERANCE_NS,
    TRIGGERED,
    Pairer,
    find_groups,
)

MS = 10**6


@pytest.mark.parametrize("cameras", [2, 5])
def test_any_order_of_arrival_gives_the_groups_of_a_recording(cameras):
    rng = np.random.default_rng(cameras)
    shots = [
        {f: int(50 * f + rng.integers(7)) * MS for f in range(400) if rng.random() < 0.9}
        for _ in range(cameras)
    ]
    whole = ([shot[f] for shot in shots] for f in range(400) if all(f in s for s in shots))
    expected = [group for group in whole if np.ptp(group) < TOLERANCE_NS]
    assert 50 < len(expected) < 350

    arrivals = sorted(
        (stamp_ns + (rng.uniform(0, 40) + 60 * camera) * MS, camera, stamp_ns)
        for camera, shot in enumerate(shots)
        for stamp_ns in shot.values()
    )
    pairer = Pairer([str(camera) for camera in range(cameras)], TRIGGERED)
    live = [list(g) for _, camera, ns in arrivals for g in pairer.add(camera, ns, ns)]
    streams = [list(shot.values()) for shot in shots]
    groups = find_groups(streams, TRIGGERED)
    recorded = [np.take(s, rows) for s, rows in zip(streams, groups, strict=True)]
    assert live == np.transpose(recorded).tolist() == expected
    assert not pairer.flush()
    assert pairer.dropped["images on 0 with no partner"] == len(streams[0]) - len(expected)


def test_pairing_goes_on_after_a_loop_with_its_queue_full_of_strays():
    pairer = Pairer(["left", "right"], TRIGGERED, 4)
    for ms in range(9000, 9500, 50):
        pairer.add(0, ms * MS, ms)
    for ms in 0, 50:
        assert not pairer.add(0, ms * MS, ms)
        assert pairer.add(1, (ms + 2) * MS, ms) == [(ms, ms)]


def by_search(stamp_ns, others_ns, window):
    near = [ns for ns in others_ns if -window.before_ns <= ns - stamp_ns <= window.after_ns]
    return min(near, key=lambda ns: abs(ns - stamp_ns), default=None)


@pytest.mark.parametrize("window", [DEPTH_WINDOW, RIG_WINDOW])
@pytest.mark.parametrize("seed", range(10))
def test_a_bag_and_live_topics_both_find_the_nearest(window, seed):
    rng = np.random.default_rng(seed)
    first, other = (rng.integers(20 * MS, most * MS, 60).cumsum() for most in (200, 300))
    expected = [by_search(ns, other, window) for ns in first]
    whole = [pair for pair in zip(first, expected, strict=True) if pair[1] or window.is_optional]
    rows = find_groups([first.tolist(), other.tolist()], window).T
    assert [(first[ours], other[theirs] if theirs >= 0 else None) for ours, theirs in rows] == whole

    pairer, late_ns = Pairer(["a", "b"], window), rng.integers(-150 * MS, 150 * MS)
    arrivals = sorted([(ns, 0, ns) for ns in first] + [(ns + late_ns, 1, ns) for ns in other])
    groups = [g for _, camera, ns in arrivals for g in pairer.add(camera, int(ns), ns)]
    assert groups + pairer.flush() == whole


def test_images_stop_waiting_for_silent_depth_until_it_is_back():
    pairer = Pairer(["image", "depth"], DEPTH_WINDOW, length=3)
    assert [len(pairer.add(0, step * 33 * MS, step)) for step in range(6)] == [0, 0, 0, 4, 1, 1]
    assert pairer.add(1, 170 * MS, "old") == pairer.add(0, 200 * MS, 6) == []
    assert pairer.add(1, 203 * MS, "new") == [(6, "new")]


def test_another_clock_is_named():
    pairer = Pairer(["image", "depth"], DEPTH_WINDOW)
    for step in range(15):
        pairer.add(1, (5000 + 33 * step) * MS, step)
        pairer.add(0, 33 * step * MS, step)
    assert "images do not pair (15 on image, 15 on depth)" in pairer.complaint()
    assert "one clock" in pairer.complaint()


def test_only_cameras_that_are_out_of_step_have_lags():
    def lags_of(stamps_ns):
        return RIG.decode(Reading("rig", [None] * 3, stamps_ns, images=[None] * 3)).lags_ns

    assert lags_of([100 * MS, 102 * MS, 97 * MS]) == ()
    assert lags_of([100 * MS, 102 * MS, 60 * MS]) == (0, 0, -40 * MS)


def test_a_triggered_camera_that_has_stopped_is_not_said_to_be_out_of_step():
    pairer = Pairer(["left", "right"], TRIGGERED)
    for step in range(80):
        if step < 30:
            pairer.add(1, 50 * step * MS, step)
        pairer.add(0, 50 * step * MS, step)
    assert pairer.dropped == {"images on left with no partner": 30}
    assert pairer.complaint() is None
