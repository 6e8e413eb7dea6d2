import numpy as np
import pytest

from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.records import Frame, OdometrySample, Sensors
from catslam_ros.sensors import synchroniser as limits
from catslam_ros.sensors.synchroniser import Synchroniser

MS = 10**6
IMAGE = np.random.default_rng(0).integers(0, 256, (16, 16), np.uint8)


def frame(ms, image=IMAGE):
    return Frame(ms * MS, (image,))


def odometry(ms):
    return OdometrySample(ms * MS, (5 + ms / 1000, 0, 0, 0, 0, 0, 1))


def scan(ms):
    return Scan(ms * MS, "laser", (0, 0, 0, 0, 0, 0, 1), np.ones((10, 3), np.float32), np.zeros(0))


def taken(synchroniser, *events):
    synchronised_frames = []
    for event in events:
        synchroniser.add(event)
        synchronised_frames += iter(synchroniser.take, None)
    return synchronised_frames


@pytest.fixture
def synchroniser():
    return Synchroniser(Sensors((Camera(16, 16),)), needs_odometry=True)


def test_frames_wait_for_odometry_within_a_bound(synchroniser):
    assert not taken(synchroniser, odometry(0), *map(frame, range(1, limits.MAX_FRAMES + 4)))
    synchronised_frames = taken(synchroniser, odometry(200))
    assert (len(synchronised_frames), synchroniser.dropped.total()) == (limits.MAX_FRAMES, 3)
    assert synchronised_frames[0].odom_from_base[0, 3] == pytest.approx(5.004)


@pytest.mark.parametrize("order", [(odometry, frame), (frame, odometry)])
@pytest.mark.parametrize("length_ms", [2000, 9000])
def test_a_loop_is_one_break_whichever_stream_shows_it_first(synchroniser, order, length_ms):
    lap = [make(ms) for ms in range(0, length_ms, 100) for make in order]
    assert sum(synchronised.broken for synchronised in taken(synchroniser, *lap, *lap)) == 1


def test_a_loop_while_no_frames_come_is_still_a_break(synchroniser):
    events = odometry(5000), frame(5000), odometry(0), odometry(6000), frame(6000)
    assert [synchronised.broken for synchronised in taken(synchroniser, *events)] == [False, True]


def test_a_parked_robots_scans_are_bounded_by_their_points(synchroniser, monkeypatch):
    monkeypatch.setattr(limits, "MAX_POINTS", 30)
    taken(synchroniser, *map(scan, range(10)))
    assert [found.stamp_ns // MS for found in synchroniser.take_scans(10 * MS)] == [7, 8, 9]


def test_noise_in_the_dark_is_blanked_and_a_dim_scene_is_not(synchroniser):
    events = odometry(0), odometry(9), frame(1, IMAGE % 4), frame(2, IMAGE % 20)
    assert [
        synchronised.frame.images[0].max() for synchronised in taken(synchroniser, *events)
    ] == [0, 19]
