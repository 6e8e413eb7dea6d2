import math
from dataclasses import replace

import numpy as np
import pytest
from rosbags.rosbag2 import StoragePlugin, Writer
from support import made_recordings as made
from support.made_recordings import START_NS, STORE, TICK_NS

from catslam_ros.config import Config
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.records.events import Device, ImuSample
from catslam_ros.sensors import encoding, messages
from catslam_ros.sensors.calibration import Calibration
from catslam_ros.sensors.frames import IDENTITY, FrameTree
from catslam_ros.sensors.kinds.table import pacer_of, streams_of
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.sources.recording import open_recording

TICKS, STEP_NS = 101, 20_000_000
STAMPS_NS = START_NS + 1 + STEP_NS * np.arange(-100, 5 * TICKS + 10)
TURN, UP, NOTHING = (0.01, 0.02, 0.03), (0.1, 0.2, 9.8), (0.0, 0.0, 0.0)
MOUNT = 0.1, 0.0, 0.2, 1.0, 0.0, 0.0, 0.0
IMU_TYPE = "sensor_msgs/msg/Imu"


def imu(topic, turn=TURN, force=UP, frame="imu_link", stamps_ns=STAMPS_NS, absent=False):
    """Rows of the time of recording, the topic and the message."""
    new, unknown = encoding.new, np.zeros(9)
    halves = new("Vector3", *turn), unknown, new("Vector3", *force), unknown - absent
    fields = new("Quaternion", 0, 0, 0, 0), unknown, *halves
    return [
        (int(logged_ns), topic, new("Imu", encoding.header(stamp_ns, frame), *fields))
        for logged_ns, stamp_ns in zip(STAMPS_NS, stamps_ns, strict=False)
    ]


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    path = tmp_path_factory.mktemp("bag")
    write_bag(path, made.SENSORS, made.events(TICKS))
    rows = made.read_messages(path)
    rows.append(("/tf_static", encoding.transforms(0, {"imu_link": ("base_link", MOUNT)})))
    return [(messages.stamp_ns(m) if hasattr(m, "header") else START_NS, t, m) for t, m in rows]


@pytest.fixture
def opened(robot, tmp_path):
    def open_rows(rows, empty=(), **ros):
        with Writer(tmp_path / "b", version=8, storage_plugin=StoragePlugin.MCAP) as writer:
            types = {t: m.__msgtype__ for _, t, m in robot + rows} | dict.fromkeys(empty, IMU_TYPE)
            links = {t: writer.add_connection(t, types[t], typestore=STORE) for t in types}
            for logged_ns, topic, message in sorted(robot + rows, key=lambda row: row[0]):
                writer.write(links[topic], logged_ns, encoding.serialise(message))
        config = Config().updated({f"ros.{name}": value for name, value in ros.items()})
        recording = open_recording(tmp_path / "b", config=config)
        assert (len(recording), len(recording.segments)) == (TICKS // 5 + 1, 1)
        return recording

    return open_rows


def names(recording):
    return [device.name for device in recording.sensors.imus]


def samples(events):
    return [event for event in events if isinstance(event, ImuSample)]


SPLIT = imu("/d/gyro/sample", force=NOTHING) + imu("/d/accel/sample", turn=NOTHING)


@pytest.mark.parametrize(
    ("rows", "chosen"),
    [
        (imu("/imu/data") + imu("/imu/data_raw"), ["/imu/data_raw"]),
        (imu("/imu/data") + imu("/imu/data_raw", force=(0.1, 0, 0)), ["/imu/data"]),
        (imu("/livox/imu", force=(0, 0, 1)) + imu("/a", force=NOTHING), ["/livox/imu"]),
        (SPLIT, ["/d/gyro/sample", "/d/accel/sample"]),
        (SPLIT + imu("/a/accel", turn=NOTHING), ["/d/gyro/sample", "/d/accel/sample"]),
        (SPLIT + imu("/d/imu"), ["/d/imu"]),
        (imu("/a", frame="unknown") + imu("/b"), ["/b"]),
        (imu("/a") + imu("/camera_0/imu"), ["/camera_0/imu"]),
        (imu("/a_raw")[:300] + imu("/b")[::2], ["/b"]),
        (imu("/a_raw", stamps_ns=STAMPS_NS - 2 * 10**9) + imu("/b"), ["/b"]),
        (imu("/a")[::2] + imu("/b"), ["/b"]),
    ],
)
def test_the_best_imu_is_found_without_a_warning(opened, caplog, rows, chosen):
    assert names(opened(rows)) == chosen
    assert all("K = 0" in text for text in caplog.messages)  # One camera is uncalibrated.


@pytest.mark.parametrize(("setting", "chosen"), [(["imu/data"], ["/imu/data"]), (["none"], [])])
def test_the_setting_chooses(opened, caplog, setting, chosen):
    assert names(opened(imu("/imu/data") + imu("/imu/data_raw"), imu=setting)) == chosen
    assert all("K = 0" in text for text in caplog.messages)  # One camera is uncalibrated.


def shifted(rows, by_ns):
    stamps_ns = STAMPS_NS.copy()
    stamps_ns[rows] += by_ns
    return imu("/imu", stamps_ns=stamps_ns)


@pytest.mark.parametrize(
    ("rows", "is_used", "text"),
    [
        (shifted(slice(None), -2 * 10**9), False, "2.0 s behind those of /camera_0"),
        (shifted(slice(None), 37 * 10**9), False, "37.0 s ahead of"),
        (imu("/imu", stamps_ns=(STAMPS_NS - STAMPS_NS[0]) * 2), False, "put both on one clock"),
        (imu("/imu", stamps_ns=0 * STAMPS_NS), True, "never changes its stamp"),
        (shifted(slice(300, 303), -START_NS), True, "stray stamp"),
        (shifted(slice(300, 400), -START_NS), True, "go back"),
        (shifted(slice(None, None, 2), -STEP_NS - 5), True, "out of order"),
        (imu("/imu")[:300], True, "silent at 12 of 21 frames"),
        (imu("/imu")[::2] + imu("/imu", turn=(math.nan, 0, 0))[1:6:2], True, "left out 3 of"),
        (imu("/imu", force=(math.inf, 0, 0)), False, "/imu sends NaN or infinity"),
        (imu("/imu", NOTHING, NOTHING), False, "only zeros"),
        (imu("/imu", turn=NOTHING), False, "no angular velocity"),
    ],
)
def test_a_fault_is_named_and_costs_no_frame(opened, caplog, rows, is_used, text):
    recording = opened(rows)
    assert names(recording) == ["/imu"] * is_used
    assert text in caplog.text
    stamps_ns = [sample.stamp_ns for sample in samples(recording.events_with_odometry())]
    assert (np.diff(stamps_ns) > 0).all()


@pytest.mark.parametrize("how", [{"empty": ["/imu"]}, {"imu": ["imu"]}])
def test_an_imu_with_no_messages_is_named(opened, caplog, how):
    assert names(opened([], **how)) == []
    assert "the IMU /imu is silent" in caplog.text


def test_a_half_that_is_marked_absent_is_zeros(opened):
    sample = next(opened(imu("/imu", force=(math.nan, 1, 1), absent=True)).events())
    assert (sample.angular_velocity, sample.acceleration, sample.mount) == (TURN, NOTHING, MOUNT)


@pytest.mark.parametrize(("frame", "mount"), [("", IDENTITY), ("a_optical_frame", made.LEFT.mount)])
def test_an_imu_that_tf_lacks_is_named_and_guessed(opened, caplog, frame, mount):
    assert next(opened(imu("/imu", frame=frame)).events()).mount == mount
    assert f"from 'base_link' to '{frame}', so the IMU on /imu" in caplog.text


def test_a_guess_lasts_only_until_tf_is_heard():
    calibration = Calibration(frames := FrameTree(), lambda _: None)
    calibration.sensors("base_link", (), ())
    assert calibration.imu_mount("imu", "imu_optical") == LOOKING_FORWARD
    frames.add("base_link", "imu_optical", MOUNT)
    assert calibration.imu_mount("imu", "imu_optical") == MOUNT


def test_an_imu_on_a_joint_has_its_mount_at_each_stamp(opened):
    ends = [(START_NS + s * 10**9, (float(s), *IDENTITY[1:])) for s in (-2, 12)]
    joint = [(ns, "/tf", encoding.transforms(ns, {"head": ("base_link", at)})) for ns, at in ends]
    for sample in samples(opened(imu("/imu", frame="head") + joint).events()):
        assert sample.mount[0] == pytest.approx((sample.stamp_ns - START_NS) / 1e9)


def test_samples_are_in_order_or_just_ahead(opened):
    recording = opened(SPLIT)
    assert (np.diff([event.stamp_ns for event in recording.events()]) >= 0).all()
    newest_ns = {}
    for event in (events := list(recording.events_with_odometry())):
        if isinstance(event, ImuSample):
            newest_ns[event.sensor] = event.stamp_ns
        else:
            leads_ns = [newest_ns[name] - event.stamp_ns for name in names(recording)]
            assert 0 <= min(leads_ns) <= max(leads_ns) < TICK_NS
    assert events[0].stamp_ns == START_NS - 10**9 + 1


def test_keyframes_neither_wait_for_an_imu_nor_are_paced_by_it():
    sensors = replace(made.SENSORS, rig=(), stereo=None, devices=(Device("imu", "a"), made.LASER))
    assert (streams_of(sensors), pacer_of(sensors)) == (["laser"], "laser")


@pytest.mark.parametrize("write", [write_bag, write_rig_folder])
def test_round_trip(opened, tmp_path, caplog, write):
    def digest(recording):
        found = samples(recording.events_with_odometry())
        return [(s.stamp_ns, s.mount, s.angular_velocity, s.acceleration) for s in found]

    first = opened(SPLIT)
    write(tmp_path / "copy", first.sensors, first.events_with_odometry())
    assert digest(open_recording(tmp_path / "copy")) == digest(first)
    assert all("K = 0" in text for text in caplog.messages)  # One camera is uncalibrated.
