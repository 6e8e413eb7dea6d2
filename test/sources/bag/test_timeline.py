import numpy as np
import pytest

from catslam_ros.sources.bag.timeline import Timeline, is_shuffled

SHUFFLED = np.random.default_rng(0).permutation(100)


def timeline(seconds, positions=None):
    positions = np.arange(len(seconds)) if positions is None else np.array(positions)
    return Timeline("/odom", np.array(seconds) * 10**9, positions, is_shuffled([seconds]))


def lists(arrays):
    return [array.tolist() for array in arrays]


@pytest.mark.parametrize(
    ("seconds", "stretches"),
    [
        ([*range(0, 30, 2), *range(1, 40, 2)], [range(15), range(15, 35)]),
        ([*range(20, 40), *range(20)], [range(20), range(20, 40)]),
        ([0, 1, 9999, 9998, *range(2, 12)], [[0, 1, *range(4, 14)]]),
        ([50, 51, 0, *range(52, 60)], [[0, 1, *range(3, 11)]]),
        ([0, 1, 100, *range(2, 12)], [[0, 1, *range(3, 13)]]),
        ([100, *range(12)], [range(1, 13)]),
        (SHUFFLED, [SHUFFLED.argsort()]),
    ],
    ids=[
        "reset",
        "reset_with_no_overlap",
        "stray_late",
        "stray_early",
        "ahead",
        "first",
        "shuffled",
    ],
)
def test_a_reset_clock_does_not_interleave_two_drives(caplog, seconds, stretches):
    assert lists(timeline(seconds).stretches) == list(map(list, stretches))
    strays = len(seconds) - sum(map(len, stretches))
    assert (f"left out {strays} messages of /odom" in caplog.text) == bool(strays)


def test_a_topic_that_began_after_the_reset_goes_with_the_second_drive():
    camera = timeline([*range(10)] * 2, range(0, 40, 2))
    assert lists(timeline(range(10), range(21, 40, 2)).by_segment(camera)) == [[], [*range(10)]]


def test_a_reset_of_one_topic_alone_leaves_its_overlap_out(caplog):
    odometry = timeline([*range(10), *range(5, 15)])
    assert lists(odometry.by_segment(timeline(range(20)))) == [[*range(10), *range(15, 20)]]
    assert "5 messages that overlap" in caplog.text


def test_a_topic_that_shows_no_reset_is_divided_between_the_drives():
    camera = timeline([*range(10)] * 2, range(0, 40, 2))
    laser = timeline([0, 1, 2, 6, 7, 8, 9], [1, 3, 5, 33, 35, 37, 39])
    assert lists(laser.by_segment(camera)) == [[0, 1, 2], [3, 4, 5, 6]]


def test_a_message_recorded_just_before_the_cameras_reset_stays_with_its_drive():
    camera = timeline([*range(10)] * 2, range(0, 40, 2))
    assert lists(timeline(range(10), range(19, 38, 2)).by_segment(camera)) == [[], [*range(10)]]
