"""Bags and rig folders with no camera, or whose cameras are left unused."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import made_recordings as made

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Scan
from catslam_ros.records.events import Device, Frame, OdometrySample, Sensors
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.sources.recording import open_recording

LEVEL = Device("laser", "level", (0.1, 0.0, 0.2, 0.0, 0.0, 1.0, 0.0))
UPRIGHT = made.LASER
TICKS = 20


def events(sensors, wheels=range(TICKS), pose=(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0), height_m=0.0):
    """The first scan of each laser has no return."""
    for tick in range(-TICKS, TICKS):
        stamp_ns = made.START_NS + tick * made.TICK_NS
        if tick in wheels:
            yield OdometrySample(stamp_ns, pose)
        if tick >= 0:
            points = np.float32([[1, 2, height_m], [2, 1, 0]])[:tick]
            yield from (Scan(stamp_ns, each.name, each.mount, points) for each in sensors.lasers)
            if sensors.rig:
                yield Frame(stamp_ns, (np.zeros((48, 64), np.uint8),))


@pytest.fixture
def opened(tmp_path):
    def open_bag(*lasers, rig=(), without=(), settings=None, **options):
        for name in "ab":
            shutil.rmtree(tmp_path / name, ignore_errors=True)
        sensors = Sensors(rig, devices=lasers)
        write_bag(tmp_path / "a", sensors, events(sensors, **options))
        rows = [row for row in made.read_messages(tmp_path / "a") if row[0] not in without]
        config = Config().updated(settings or {})
        return open_recording(made.write_messages(tmp_path / "b", rows), config=config)

    return open_bag


def test_the_level_laser_paces_the_frames_and_steers(opened, tmp_path):
    sensors = Sensors((), devices=(UPRIGHT, LEVEL))
    write_rig_folder(tmp_path / "rig", sensors, events(sensors))
    for recording in opened(UPRIGHT, LEVEL), open_recording(tmp_path / "rig"):
        assert (recording.rig, recording.odometry_source("auto")) == ((), "laser")
        assert [laser.mount for laser in recording.sensors.lasers] == [LEVEL.mount, UPRIGHT.mount]
        assert (len(recording), len(list(recording.events()))) == (TICKS, 2 * TICKS)


@pytest.mark.parametrize(("laser", "height_m"), [(UPRIGHT, 0.0), (LEVEL, 0.5)])
def test_a_laser_that_is_not_level_or_not_planar_needs_odometry(opened, laser, height_m):
    recording = opened(laser, height_m=height_m)
    assert recording.odometry_source("auto") == "external"
    with pytest.raises(CatslamError, match="no planar laser that is mounted level"):
        recording.odometry_source("laser")
    with pytest.raises(CatslamError, match="no camera, so it needs a level planar laser or odom"):
        opened(laser, height_m=height_m, wheels=()).odometry_source("auto")


def test_wheels_that_start_late_cost_scans_only_if_they_steer(opened, caplog):
    assert len(opened(LEVEL, wheels=range(5, 15))) == TICKS
    assert not caplog.text
    assert len(opened(LEVEL, wheels=range(5, 15), settings={"odometry.source": "external"})) == 10
    assert "the scans span" in caplog.text


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"wheels": ()}, ""),
        ({"wheels": range(-20, -10)}, "put both on one clock"),
        ({"pose": (np.nan,) * 7}, "only NaN"),
        ({"without": ["/tf_static"]}, "/odom is not used: there is no static transform"),
        ({"without": ["/tf_static"], "wheels": ()}, ""),
    ],
)
def test_a_laser_does_without_wheels_that_cannot_be_used(opened, caplog, options, warning):
    recording = opened(LEVEL, **options)
    assert (len(recording), recording.odometry) == (TICKS, None)
    assert recording.odometry_source("auto") == "laser"
    assert warning in caplog.text if warning else not caplog.text
    mount = (0, 0, 0, 0, 0, 0, 1) if "without" in options else LEVEL.mount
    assert next(recording.events()).mount == pytest.approx(mount)


def test_cameras_can_be_left_unused(opened):
    both = opened(LEVEL, rig=(made.LEFT,))
    assert (len(both.rig), both.odometry_source("auto")) == (1, "laser")
    none = {"ros.cameras": ["none"]}
    alone = opened(LEVEL, rig=(made.LEFT,), settings=none)
    assert (alone.rig, {type(event) for event in alone.events()}) == ((), {Scan})
    with pytest.raises(CatslamError, match="no laser that can be used"):
        opened(rig=(made.LEFT,), settings=none)


def test_a_laser_has_the_last_word_unless_stereo_is_named(tmp_path):
    sensors = replace(made.SENSORS, devices=(replace(LEVEL, name="laser"),))
    flat = (
        replace(e, mount=LEVEL.mount, points=e.points * np.float32([1, 1, 0]))
        if isinstance(e, Scan)
        else e
        for e in made.events()
    )
    write_bag(tmp_path / "b", sensors, flat)
    recording = open_recording(tmp_path / "b")
    assert [recording.odometry_source(name) for name in ("auto", "stereo")] == ["laser", "stereo"]


def test_a_real_turtlebot(data):
    recording = open_recording(data / "turtlebot4-bag")
    scans = list(recording.events())
    assert (len(scans), len(recording), recording.odometry_source("auto")) == (357, 357, "laser")
    assert 0.1 < abs(scans[0].times_s).max() < 0.2
