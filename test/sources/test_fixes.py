"""Fixes from files and bags, and the bad ones among them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support.made_fixes import RTK, Drive, Outing, rms_m
from support.runs import in_process

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.gnss_files import read_gnss_file
from catslam_ros.records.events import Device, GnssFix, Sensors
from catslam_ros.records.findings import collected
from catslam_ros.sources.bag.writer import write_bag
from catslam_ros.sources.recording import open_recording

DRIVE = Drive(Outing(duration_s=30, straight_s=0, antenna=(1.0, -0.5, 2.0), **RTK))
SENSORS = Sensors((), devices=(Device("gnss", "fix", (1.0, -0.5, 2.0, 0.0, 0.0, 0.0, 1.0)),))
FAULTS = {
    "NaN": {"latitude": math.nan},
    "at 0, 0": {"latitude": 0.0, "longitude": 0.0},
    "status is no fix": {"status": -1},
    "another clock": {"stamp_ns": 5},
    "not in degrees": {"latitude": 4718.0},
}


def spoilt(events):
    """Of each twenty fixes, one has each fault."""
    count = 0
    for event in events:
        count += isinstance(event, GnssFix)
        is_spoilt = isinstance(event, GnssFix) and count % 4 == 0
        yield replace(event, **[*FAULTS.values()][count // 4 % 5]) if is_spoilt else event


def test_a_bag_with_only_odometry_and_fixes_runs_and_names_the_bad_ones(tmp_path):
    write_bag(tmp_path / "bag", SENSORS, spoilt(DRIVE.events()))
    done = in_process(f"run {tmp_path}/bag --out {tmp_path}/out")
    assert not done.status, done.said
    summary = (tmp_path / "out/summary.json").read_text()
    assert all(fault in done.said and fault in summary for fault in FAULTS)
    assert "dropped 7 of 150 GNSS fixes that are NaN" in done.said
    path = tmp_path / "out/trajectory_wgs84.csv"
    stamps_ns = np.loadtxt(path, np.int64, delimiter=",", usecols=0)
    assert rms_m(DRIVE.errors_of(stamps_ns, *np.loadtxt(path, delimiter=",").T[1:])) < 0.05

    with pytest.raises(CatslamError, match="choose from gnss_0/fix"):
        open_recording(tmp_path / "bag", config=Config().updated({"ros.gnss": ["gps"]}))


def test_a_file_on_another_clock_is_named_and_unused(tmp_path):
    DRIVE.write(tmp_path)
    (tmp_path / "gnss.csv").write_text("0,47.3,8.5,400\n1000000000,47.3,8.5,400\n")
    with collected() as findings:
        recording = open_recording(tmp_path, tmp_path / "odometry.tum", gnss=tmp_path / "gnss.csv")
    assert (
        "dropped 2 of 2 GNSS fixes that are stamped on another"
        in findings.faults["gnss_fixes"].text
    )
    assert not recording.sensors.receivers


def test_fixes_need_odometry(tmp_path):
    DRIVE.write(tmp_path)
    with pytest.raises(CatslamError, match="need odometry"):
        open_recording(tmp_path, gnss=tmp_path / "gnss.csv")


@pytest.mark.parametrize(
    "text",
    [
        "#t,lat,lon,alt,e,n,u\n1000000000,47.5,8.25,nan,3,3,9\n2000000000,47.5,8.25,nan,3,3,9\n",
        "1,47.5,8.25,nan\n2,47.5,8.25,nan\n",
        "time;longitude;latitude;altitude\r\n1,0;8,25;47,5;nan\r\n2,0;8,25;47,5;nan\r\n",
    ],
)
def test_a_file_may_have_seconds_no_sigmas_or_longitude_first(text, tmp_path):
    (tmp_path / "gnss.csv").write_text(text)
    stamps_ns, rows = read_gnss_file(tmp_path / "gnss.csv")
    assert stamps_ns == [10**9, 2 * 10**9]
    assert rows[:, :2].tolist() == [[47.5, 8.25]] * 2
