import json
import re
from dataclasses import replace

import numpy as np
import pytest
from rosbags.rosbag2 import StoragePlugin, Writer
from support import depth_room, runs
from support.made_recordings import START_NS, STORE
from typer.testing import CliRunner

from catslam_ros.cli.main import app
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.records.events import DepthFrame, Device, ImuSample, OdometrySample, Sensors
from catslam_ros.records.findings import Finding, Findings, collected, name_fault
from catslam_ros.sensors.encoding import serialise
from catslam_ros.sensors.frames import IDENTITY
from catslam_ros.sensors.kinds.table import kind_of, layout_of

STEPS, STEP_NS, SPEED_M_S = 50, 200_000_000, 0.1
SENSORS = Sensors(
    (depth_room.LENS,),
    depth_room.CAMERA,
    (Device("laser", "laser", IDENTITY), Device("imu", "imu", IDENTITY)),
)


def catslam(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def events():
    """A healthy robot that drives straight on for ten seconds."""
    room, rng, made = depth_room.room(), np.random.default_rng(0), []
    for step in range(STEPS):
        stamp_ns = START_NS + step * STEP_NS
        pose = poses.from_planar(SPEED_M_S * step * STEP_NS / 1e9 - 0.5, 0, 0)
        depths_m = room.depths_m(depth_room.LENS, pose)
        made += [
            OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(pose).tolist())),
            Scan(stamp_ns, "laser", IDENTITY, rng.random((9, 3), "f4"), np.zeros(0, "f4")),
            DepthFrame(stamp_ns, room.image(depth_room.LENS, pose), depths_m),
        ]
        for at_ns in range(stamp_ns, stamp_ns + STEP_NS, STEP_NS // 10):
            turn, force = rng.normal([(0, 0, 0), (0, 0, 9.81)], 1e-3).tolist()
            made.append(ImuSample(at_ns, "imu", IDENTITY, tuple(turn), tuple(force)))
    return made


def record(path, events, change=lambda event: event):
    """Each event is recorded 20 ms after it happened, whatever its stamp is changed to."""
    layout, links = layout_of(SENSORS), {}
    rows = [(START_NS, "tf_static", layout.fixed_mounts(0))]
    for event in events:
        if sent := change(event):
            logged_ns = event.stamp_ns + 20_000_000
            rows += [(logged_ns, *row) for row in kind_of(sent).encode(sent, layout)]
    with Writer(path, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        for logged_ns, topic, message in rows:
            if topic not in links:
                kind = message.__msgtype__
                links[topic] = writer.add_connection(f"/{topic}", kind, typestore=STORE)
            writer.write(links[topic], logged_ns, serialise(message))
    return path


def only(kind, change, from_s=0, to_s=np.inf):
    def changed(event):
        is_due = from_s <= (event.stamp_ns - START_NS) / 1e9 < to_s
        return change(event) if isinstance(event, kind) and is_due else event

    return changed


def late(by_s):
    return lambda event: replace(event, stamp_ns=event.stamp_ns + round(by_s * 1e9))


def blind(frame):
    return replace(frame, left=0 * frame.left)


def test_a_healthy_bag_has_rates_gaps_and_offsets_and_no_warning(events, tmp_path, caplog):
    result = catslam("check", record(tmp_path / "b", events, only(Scan, lambda _: None, 4, 5)))
    assert (result.exit_code, caplog.text) == (0, "")
    text = re.sub(" +", " ", result.stdout)
    assert "/camera/depth/image_raw 50 5.0 Hz 0 0.020 s\n" in text
    assert "/laser_0/points 45 5.0 Hz 1 1.20 s 0.020 s\n" in text
    assert "/imu_0/data_raw 500 50.0 Hz 0 0.020 s\n" in text
    assert "Notes" not in text
    assert text.endswith("No fault found.\n")


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (only(OdometrySample, late(2)), "clock: the stamps of /odom are 2.0 s ahead of"),
        (only(Scan, late(-100)), "laser_clock: the laser /laser_0/points is not used"),
        (only(Scan, lambda _: None, 2), "laser_silent: the laser /laser_0/points is silent"),
        (only(ImuSample, lambda _: None, 4, 6), "imu_silent: the IMU /imu_0/data_raw is silent"),
        (only(OdometrySample, lambda _: None, 5), "overlap: left out 25 of 50 frames"),
        (only(DepthFrame, blind, 8), "camera_blind: 10 of the 50"),
        (only(DepthFrame, lambda f: replace(f, depth_m=1000 * f.depth_m)), "set depth_unit_m"),
    ],
)
def test_a_fault_is_named_and_fails_the_check(events, tmp_path, change, fault):
    result = catslam("check", record(tmp_path / "b", events, change))
    assert result.exit_code == 1
    assert fault in result.stdout.partition("\nFaults:\n")[2]


def test_a_run_has_the_faults_in_its_log_summary_and_report(events, tmp_path, caplog):
    first, second = (
        only(Scan, late(-100)),
        only(DepthFrame, blind, 8),
    )
    bag = record(tmp_path / "b", events, lambda event: first(second(event)))
    catslam("run", bag, "--out", tmp_path / "out", "--set", "detector.model=off")
    faults = json.loads((tmp_path / "out/summary.json").read_text())["faults"]
    assert faults.keys() >= {"laser_clock", "camera_blind"}
    page = (tmp_path / "out/report.html").read_text()
    for text in faults["laser_clock"], faults["camera_blind"]:
        assert caplog.messages.count(text) == 1
        assert "<b>{}</b>{}".format(*text.split("; ")) in page


def test_a_real_robot_is_healthy(data, caplog):
    result = catslam("check", data / "turtlebot4-bag")
    assert (result.exit_code, caplog.text) == (0, "")
    assert "Notes" not in result.stdout
    assert "times the true distance" in result.stdout.partition("Measured:")[2]


def test_what_needs_no_mending_is_a_note(events, tmp_path, caplog):
    result = catslam(
        "check", record(tmp_path / "b", events, only(OdometrySample, lambda _: None, 9))
    )
    assert (result.exit_code, caplog.text) == (0, "")
    assert "Notes:\n  left out 5 of 50 frames" in result.stdout


def test_the_nodes_hand_their_faults_to_the_run(events, tmp_path, ros):
    def upset(sample):
        return replace(sample, acceleration=tuple(-value for value in sample.acceleration))

    first, second = only(ImuSample, upset), only(DepthFrame, blind, 9)
    bag = record(tmp_path / "b", events, lambda event: first(second(event)))
    found = []
    for how in [], ["--ros"]:
        runs.catslam("run", bag, "--out", tmp_path / "out", "--set", "detector.model=off", *how)
        found.append(json.loads((tmp_path / "out/summary.json").read_text())["faults"].keys())
    assert found[0] == found[1] == {"camera_blind", "imu_gravity"}


def test_every_stage_and_reader_is_heard_while_findings_are_collected(caplog):
    with collected() as found:
        stage = Findings()
        for size in 3, 4:
            stage.update([Finding("veer", f"{size} degrees", "mend it"), Finding("scale", "1%")])
        for text in "a; b", "a; b", "c":
            name_fault("clock", text)
        stage.update([Finding("clock", "the same fault", "seen by a stage")])
    name_fault("later", "d")
    texts = {key: fault.text for key, fault in found.faults.items()}
    assert texts == {"veer": "4 degrees; mend it", "clock": "a; b", "clock_2": "c"}
    assert "scale" in found.latest
    assert caplog.text.count("degrees") == 1
