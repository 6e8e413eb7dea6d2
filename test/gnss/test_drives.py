"""Simulated drives with odometry and fixes, through every stage."""

import json
from dataclasses import replace

import numpy as np
import pytest
from support.gnss_runs import run
from support.made_fixes import BAD_ODOMETRY, POOR, RTK, Drive, Outing
from support.runs import in_process

from catslam_ros.geometry.geodesy import Datum

SHORT = Outing(duration_s=100, speed_m_s=4)


@pytest.mark.parametrize(
    ("changes", "most_m"),
    [
        (RTK | BAD_ODOMETRY, 0.1),
        (RTK | {"parked_s": 20, "straight_s": 40, "antenna": (-0.8, 0.4, 1.5)}, 0.05),
        (RTK | {"hills_rad": 0.08, "is_planar": False, "scale": 1.03, "rate_hz": 1}, 0.05),
        (RTK | {"slips": ((30, 1.5, 0), (60, 0, 0.3))}, 0.2),
        ({"white_m": 3, "bias_m": 0, "claimed_m": 0.01}, 1.0),
    ],
    ids=["bad odometry", "parked, with a mast", "hills", "slips", "white noise that it denies"],
)
def test_it_is_about_as_good_as_the_fixes_or_better(changes, most_m, tmp_path):
    outcome = run(Drive(replace(SHORT, **changes)), tmp_path)
    assert max(outcome.level, outcome.shape / 2, outcome.up / 2) < most_m


def test_wandering_fixes_are_smoothed(tmp_path):
    outcome = run(Drive(replace(SHORT, **POOR)), tmp_path)
    assert outcome.level < 0.8 * outcome.fixes
    assert outcome.shape < 0.3 * outcome.fixes


@pytest.mark.parametrize(
    "fault",
    [
        {"jumps": ((40, 60, 25),)},
        {"jumps": ((65, 100, 8000),)},
        {"jumps": ((0, 15, 40),)},
        {"ramps": ((40, 60, 20),)},
        {"spikes": 0.1},
    ],
    ids=["a jump", "a jump for good", "a bad start", "multipath", "spikes"],
)
def test_a_fault_neither_bends_the_map_nor_jolts_the_robot(fault, tmp_path):
    outcome = run(Drive(replace(SHORT, **RTK, **fault)), tmp_path)
    assert outcome.fixes > 4
    assert max(outcome.level, outcome.shape) < 0.3
    assert outcome.jolt < 0.2


def test_the_drift_of_an_outage_is_taken_up_gently(tmp_path):
    drive = Drive(replace(SHORT, **RTK, outages=((10, 70),), veer_deg_m=0.05, scale=1.03))
    outcome = run(drive, tmp_path)
    assert outcome.live > 2 * outcome.level
    assert outcome.jolt < 0.2


@pytest.mark.parametrize("origin", [(0.0, 179.999), (-33.9, 18.4), (78.2, -15.6)])
def test_the_plane_and_the_degrees_agree_far_from_the_datum(origin):
    datum = Datum(*origin)
    points = np.random.default_rng(0).uniform(-5e4, 5e4, (20, 2))
    assert datum.to_plane(*datum.to_degrees(points).T) == pytest.approx(points, abs=1e-4)
    near = datum.to_degrees(np.array([300.0, -400.0]))
    assert datum.rough_distance_m(*near) == pytest.approx(500, rel=0.01)


def test_a_parked_robot_outgrows_a_bad_first_fix(tmp_path):
    drive = Drive(Outing(duration_s=130, parked_s=999, jumps=((0, 1.5, 30),)))
    assert run(drive, tmp_path).level < 5


def test_with_no_heading_only_the_poses_near_the_fixes_have_a_place(tmp_path):
    drive = Drive(Outing(duration_s=40, parked_s=20, outages=((19, 99),)))
    done = in_process(f"run {' '.join(map(str, drive.write(tmp_path)))} --out {tmp_path}/out")
    assert "have no place on Earth" in done.said
    path = tmp_path / "out/trajectory_wgs84.csv"
    stamps_ns = np.loadtxt(path, np.int64, delimiter=",", usecols=0)
    errors_m = drive.errors_of(stamps_ns, *np.loadtxt(path, delimiter=",").T[1:])
    assert 0.4 < len(errors_m) / len(drive.truth) < 0.7
    assert np.linalg.norm(errors_m[:, :2], axis=1).max() < 15


def test_a_geojson_line_is_cut_at_the_date_line(tmp_path, monkeypatch):
    monkeypatch.setattr("support.made_fixes.ORIGIN", (-16.8, 179.9999, 10.0))
    run(Drive(Outing(duration_s=30, seed=1)), tmp_path)
    assert not in_process(f"export {tmp_path}/map.catslam --geojson {tmp_path}/g.json").status
    lines = [f["geometry"] for f in json.loads((tmp_path / "g.json").read_text())["features"]]
    assert len(lines) > 1
    assert all(np.ptp(np.reshape(line["coordinates"], (-1, 3))[:, 0]) < 1 for line in lines)
