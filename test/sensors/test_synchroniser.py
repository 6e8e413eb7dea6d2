import numpy as np
import pytest
from support.made_decks import panned

from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.records.events import Device, Frame, OdometrySample, Sensors
from catslam_ros.sensors import synchroniser as limits
from catslam_ros.sensors.kinds import lasers
from catslam_ros.sensors.kinds.table import stream_of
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


@pytest.mark.parametrize(("early_ms", "faults"), [(100, 0), (5000, 1)])
def test_a_frame_before_the_first_odometry_is_a_fault_only_if_long_before(
    synchroniser, early_ms, faults
):
    assert not taken(synchroniser, frame(9000 - early_ms), odometry(9000))
    assert synchroniser.dropped.total() == faults


@pytest.mark.parametrize("order", [(odometry, frame), (frame, odometry)])
@pytest.mark.parametrize("length_ms", [2000, 9000])
def test_a_loop_is_one_break_whichever_stream_shows_it_first(synchroniser, order, length_ms):
    lap = [make(ms) for ms in range(0, length_ms, 100) for make in order]
    assert sum(synchronised.broken for synchronised in taken(synchroniser, *lap, *lap)) == 1


def test_a_loop_while_no_frames_come_is_still_a_break(synchroniser):
    events = odometry(5000), frame(5000), *map(odometry, range(0, 6001, 500)), frame(6000)
    assert [synchronised.broken for synchronised in taken(synchroniser, *events)] == [False, True]


def test_a_parked_robots_scans_are_bounded_by_their_points(monkeypatch):
    monkeypatch.setattr(lasers, "MAX_HELD_POINTS", 30)
    synchroniser = Synchroniser(Sensors((Camera(16, 16),)), needs_odometry=True)
    taken(synchroniser, *map(scan, range(10)))
    ((_, scans),) = synchroniser.take_events(10 * MS)
    assert [found.stamp_ns // MS for found in scans] == [7, 8, 9]


def test_only_the_blind_camera_of_a_rig_is_blanked():
    synchroniser = Synchroniser(Sensors((Camera(320, 240),) * 2), needs_odometry=False)
    noise = np.random.default_rng(0).normal(60, 9, (3, 240, 320)).astype(np.uint8)
    frames = [Frame(n * MS, (panned(n), noise[n])) for n in range(3)]
    seeing = [[image.any() for image in f.frame.images] for f in taken(synchroniser, *frames)]
    assert seeing == [[True, False]] * 3


def test_noise_in_the_dark_is_blanked_and_a_dim_scene_is_not(synchroniser):
    events = odometry(0), odometry(9), frame(1, IMAGE % 4), frame(2, IMAGE % 20)
    assert [
        synchronised.frame.images[0].max() for synchronised in taken(synchroniser, *events)
    ] == [0, 19]


@pytest.mark.parametrize("lead", [-8, -1, 1, 8])
def test_a_reset_loses_no_frame_and_mixes_no_poses_whichever_stream_is_ahead(synchroniser, lead):
    stamps_ms = [*range(0, 3000, 100)] * 2
    arrivals = [(n, frame(ms)) for n, ms in enumerate(stamps_ms)]
    arrivals += [
        (n - lead, OdometrySample(ms * MS, (n / 10, 0, 0, 0, 0, 0, 1)))
        for n, ms in enumerate(stamps_ms)
    ]
    found = taken(synchroniser, *(event for _, event in sorted(arrivals, key=lambda a: a[0])))
    assert [f.odom_from_base[0, 3] for f in found] == pytest.approx(np.arange(60) / 10)
    assert [n for n, f in enumerate(found) if f.broken] == [30]


@pytest.mark.parametrize("make", [frame, odometry])
@pytest.mark.parametrize("stray_ms", [0, 10**7])
def test_one_stray_stamp_is_dropped_and_starts_no_session(synchroniser, make, stray_ms):
    events = [kind(ms) for ms in range(5000, 8000, 100) for kind in (odometry, frame)]
    found = taken(synchroniser, *events[:20], make(stray_ms), *events[20:])
    assert [f.odom_from_base[0, 3] for f in found] == pytest.approx(10 + np.arange(30) / 10)
    assert not any(f.broken for f in found)
    assert synchroniser.dropped == {f"{stream_of(make(0))} with a stray stamp": 1}


def test_a_long_pause_of_every_sensor_loses_nothing(synchroniser):
    events = [kind(ms) for ms in (0, 100, 10**7, 10**7 + 100) for kind in (odometry, frame)]
    assert len(taken(synchroniser, *events)) == 4


@pytest.mark.parametrize(("speed_m_s", "unseen_m"), [(0, 0), (5, 100)])
def test_the_distance_driven_with_no_images_goes_with_the_next_frame(
    synchroniser, speed_m_s, unseen_m
):
    """The drive is a circle, which ends where the images stopped."""
    events = []
    for ms in range(0, 22_000, 100):
        angle = 2 * np.pi * ms / 20_000
        x, y = speed_m_s * 10 / np.pi * np.array([np.cos(angle), np.sin(angle)])
        events += [OdometrySample(ms * MS, (x, y, 0, 0, 0, 0, 1))]
        events += [frame(ms)] * (not 1000 < ms < 21_000)
    found = [synchronised.unseen_m for synchronised in taken(synchroniser, *events)]
    assert found == pytest.approx([0] * 11 + [unseen_m] + [0] * 9, rel=0.02)


def test_a_camera_that_is_not_triggered_with_the_first_is_placed_at_its_own_stamp():
    synchroniser = Synchroniser(Sensors((Camera(16, 16),) * 2), needs_odometry=True)
    late = Frame(300 * MS, (IMAGE, IMAGE), lags_ns=(0, -200 * MS))
    (found,) = taken(synchroniser, odometry(0), late, odometry(400))
    assert [mount[0] for mount in found.frame.mounts] == pytest.approx([0, -0.2])


@pytest.mark.parametrize(
    ("rig", "devices", "pacer", "period_ms"),
    [
        (1, 1, "", 500),
        (0, 1, "", 100),
        (0, 0, "", 50),
        (1, 1, "laser", 100),
        (1, 1, "odometry", 50),
    ],
)
def test_any_stream_can_pace_the_frames(rig, devices, pacer, period_ms):
    sensors = Sensors((Camera(16, 16),) * rig, None, (Device("laser", "laser"),) * devices, pacer)
    periods_ms = {odometry: 50, scan: 100 * devices, frame: 500 * rig}
    events = [
        make(ms) for ms in range(0, 1001, 50) for make, p in periods_ms.items() if p and ms % p == 0
    ]
    found = taken(Synchroniser(sensors, needs_odometry=True), *events)
    stamps_ms = np.arange(0, 1001, period_ms)
    assert [f.frame.stamp_ns // MS for f in found] == stamps_ms.tolist()
    assert [f.odom_from_base[0, 3] for f in found] == pytest.approx(5 + stamps_ms / 1000)
    # A recent image goes with the frame, from where the camera was when it took it.
    for ms, synchronised in zip(stamps_ms, found, strict=True):
        assert len(synchronised.frame.images) == (rig and ms % 500 <= 200)
        if synchronised.frame.images:
            (camera,) = synchronised.frame.mounted(sensors.rig)
            assert camera.mount[0] == pytest.approx(-(ms % 500) / 1000)


@pytest.mark.parametrize("is_live", [False, True])
def test_only_a_replay_waits_for_a_further_depth_camera(is_live):
    sensors = Sensors((Camera(4, 4),), devices=(Device("depth_camera", "rear"),))
    synchroniser = Synchroniser(sensors, needs_odometry=False, is_live=is_live)
    synchroniser.add(Frame(10**9, ()))
    assert synchroniser.awaited() == ([] if is_live else ["rear"])
