import bz2
import gzip
import lzma
import math

import numpy as np
import pytest
from support.runs import in_process, summary

from catslam_ros.errors import CatslamError
from catslam_ros.sources.recording import open_recording

START_S = 976052857
ROOM_M = np.array([[-3.0, 7.0], [-2.5, 4.0]])
"""The walls' x, and their y."""
PACKERS = {"plain": bytes, "bz2": bz2.compress, "gz": gzip.compress, "xz": lzma.compress}


def robot_at(number):
    return np.array([0.5 + 0.05 * number, 0.2, 0.3 + 0.01 * number])


def placed(robot, mount):
    offset = complex(*mount[:2]) * np.exp(1j * robot[2])
    return robot + np.array([offset.real, offset.imag, mount[2]])


def ranges(laser, beams):
    first_deg, step_deg, count = beams
    angles = laser[2] + np.radians(first_deg + step_deg * np.arange(count))
    rays = np.c_[np.cos(angles), np.sin(angles)]
    return ((ROOM_M - laser[:2, None]) / rays[:, :, None]).max(axis=2).min(axis=1)


def line(kind, number, mount=(0, 0, 0), beams=(-90, 1, 180), stamp=None, poses=None, edit=None):
    robot = robot_at(number)
    laser = placed(robot, mount)
    found = ranges(laser, beams).round(3)
    readings = [beams[2], *(edit(found) if edit else found)]
    poses = [*laser, *robot] if poses is None else poses
    setup = [0, *np.radians([beams[0], beams[1] * (beams[2] - 1), beams[1]]), 81.92, 0.01, 0]
    body = {
        "ODOM": [*robot, 0, 0, 0],
        "FLAS": [*readings, *poses],
        "RLAS": [*readings, *poses],
        "RAWL": [*setup, *readings, 2, 7, 7],
        "ROBO": [*setup, *readings, 0, *poses, 0, 0, 0.5, 0.3, 1e6],
    }[kind[:4]]
    stamp = f"{START_S + number / 5:.6f}" if stamp is None else stamp
    return " ".join(map(str, [kind, *body, stamp, "host", number / 5]))


@pytest.fixture
def log(tmp_path):
    def write(lines, pack=bytes):
        (path := tmp_path / "drive.txt").write_bytes(pack("\n".join(["# A log", *lines]).encode()))
        return path

    return write


def off_walls_m(recording):
    """How far the worst point is from a wall, by the recording's own mounts and wheels."""
    worst_m = 0.0
    for scan in recording.events():
        pose = recording.odometry.at(scan.stamp_ns)
        mount = *scan.mount[:2], 2 * math.atan2(*scan.mount[5:])
        x, y, yaw = placed(np.array([*pose[:2, 3], math.atan2(pose[1, 0], pose[0, 0])]), mount)
        points = scan.points[:, :2] @ [1, 1j] * np.exp(1j * yaw) + complex(x, y)
        apart_m = abs(np.c_[points.real, points.imag][:, :, None] - ROOM_M).min(axis=(1, 2))
        worst_m = max(worst_m, apart_m.max())
    return worst_m


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_a_log_is_known_by_its_content_and_gives_the_robots_pose(log, pack):
    recording = open_recording(log([line("FLASER", n, (-0.04, 0.1, 0.2)) for n in range(9)], pack))
    assert (recording.kind, recording.odometry_source("auto")) == ("carmen", "laser")
    assert recording.stamps_ns == [START_S * 10**9 + n * 200_000_000 for n in range(9)]
    assert recording.odometry.at(recording.stamps_ns[4])[:2, 3] == pytest.approx(robot_at(4)[:2])
    assert [len(scan.points) for scan in recording.events()] == [180] * 9
    assert off_walls_m(recording) < 1e-3


@pytest.mark.parametrize(
    ("beams", "parameters"),
    [
        ((-90, 1, 181), {}),
        ((-90, 0.5, 360), {}),
        ((-90, 0.5, 361), {"front_laser_resolution": 0.5, "front_laser_fov": math.pi}),
        ((-90, 1, 180), {"front_laser_resolution": 0.5, "front_laser_fov": 180}),
        ((-50, 0.25, 401), {}),
        ((-135, 0.25, 1081), {}),
        ((-90, 2, 91), {}),
        ((-120, 2, 121), {"laser1_fov": 240}),
        ((-100, 2, 101), {"laser1_resolution": 2}),
        ((-180, 1, 360), {"laser1_resolution": 1, "laser1_fov": 360}),
    ],
)
def test_the_beams_of_a_line_that_does_not_describe_them(log, beams, parameters):
    lines = [f"PARAM laser_{name} {value} 0 host 0" for name, value in parameters.items()]
    lines += [line("FLASER", n, beams=beams) for n in range(3)]
    assert off_walls_m(open_recording(log(lines))) < 1e-3


@pytest.mark.parametrize(
    "kinds",
    [
        "FLASER RLASER",
        "ROBOTLASER1 ROBOTLASER2",
        "ODOM RAWLASER1 RAWLASER2",
        "ODOM RAWLASER1 RAWLASER2 ROBOTLASER1 ROBOTLASER2 FLASER RLASER",
    ],
)
def test_each_scan_of_two_lasers_counts_once(log, kinds):
    lines = ["PARAM robot_frontlaser_offset 0.2 host 0", "PARAM robot_rearlaser_offset 0.3 host 0"]
    for number in range(6):
        for kind in kinds.split():
            mount = (-0.3, 0, math.pi) if kind[-1] == "2" or kind == "RLASER" else (0.2, 0, 0)
            beams = (-90, 1, 180) if kind.endswith("LASER") else (110, -2, 100)
            lines.append(line(kind, number, mount, beams))
    recording = open_recording(log(lines))
    assert [scan.sensor for scan in recording.events()] == ["front_laser", "rear_laser"] * 6
    assert (len(recording), recording.skipped) == (6, [])
    assert off_walls_m(recording) < 1e-3


def test_corrected_laser_poses_are_no_mount(log):
    lines = ["PARAM robot_frontlaser_offset 0.2 host 0"]
    lines += [line("FLASER", n, (0.2, 0, 0), poses=[n, n, 0, *robot_at(n)]) for n in range(6)]
    assert off_walls_m(open_recording(log(lines))) < 1e-3


def test_zero_poses_are_no_wheels_unless_there_are_odom_lines(log):
    scans = [line("FLASER", n, poses=[0] * 6) for n in range(6)]
    recording = open_recording(log(scans))
    assert (recording.odometry, recording.odometry_source("auto")) == (None, "laser")
    assert off_walls_m(open_recording(log(scans + [line("ODOM", n) for n in range(6)]))) < 1e-3


@pytest.mark.parametrize("codes", [[81.91], [81.83, 81.91], [51.05, 51.11], [8.183, 8.191], [0]])
@pytest.mark.parametrize("kind", ["FLASER", "ROBOTLASER1"])
def test_codes_for_no_return_are_found_whatever_the_log_states(log, kind, codes):
    def edit(found):
        return np.r_[np.resize(codes, 12), found[12:]]

    lines = ["PARAM robot_front_laser_max 3 host 0"] * (codes != [0])
    lines += [line(kind, n, edit=edit) for n in range(6)]
    lines.append(line(kind, 6, edit=lambda found: np.r_[999.0, edit(found)[1:]]))
    assert [len(scan.points) for scan in open_recording(log(lines)).events()] == [168] * 7


def test_with_no_code_the_parameter_limits_the_range(log):
    lines = ["PARAM robot_front_laser_max 3 host 0", line("FLASER", 0)]
    (scan,) = open_recording(log(lines)).events()
    assert len(scan.points) == (ranges(robot_at(0), (-90, 1, 180)) < 3).sum() > 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:300],
        lambda text: text[:-9],
        lambda text: text[40:],
        lambda text: text + " " + text,
        lambda text: text.replace(".", ".x", 1),
        lambda text: text.replace(str(START_S), "inf"),
        lambda text: text.replace(" 0.2 ", " nan "),
        lambda text: "\0" * 50,
    ],
)
@pytest.mark.parametrize("kind", ["FLASER", "ROBOTLASER1"])
def test_a_damaged_line_is_named_and_skipped(log, caplog, kind, damage):
    lines = [line(kind, n) for n in range(6)]
    lines[3] = damage(lines[3])
    recording = open_recording(log([*lines, "NMEA-GGA 1 2 3", ""]))
    assert (len(recording), recording.skipped) == (5, ["drive.txt line 5"])
    assert "skipped drive.txt line 5" in caplog.text
    assert off_walls_m(recording) < 1e-3


@pytest.mark.parametrize("name", ["bz2", "gz", "xz"])
def test_a_compressed_log_that_is_cut_short_gives_what_it_can(log, name):
    pack = (lambda text: bz2.compress(text, 1)) if name == "bz2" else PACKERS[name]
    lines = [line("FLASER", n / 10) for n in range(400)]
    recording = open_recording(
        log(lines, lambda text: (whole := pack(text))[: len(whole) * 3 // 4])
    )
    assert 200 < len(recording) < 400
    assert recording.skipped == [f"drive.txt from line {len(recording) + 2} on"]
    with pytest.raises(CatslamError, match="cut short or corrupt; copy it again"):
        open_recording(log(lines, lambda text: pack(text)[:12]))


def test_a_log_with_no_scan_is_refused(log):
    with pytest.raises(CatslamError, match=r"no FLASER.*drive\.txt line 3 has too few"):
        open_recording(log([line("ODOM", 0), "FLASER 180 1 2 3"]))


def test_with_no_sender_s_time_the_loggers_serves(log):
    recording = open_recording(log([line("FLASER", n, stamp=0) for n in range(5)]))
    assert recording.stamps_ns == [n * 200_000_000 for n in range(5)]


def test_the_tables_have_every_scan_by_the_logs_own_stamp(log, tmp_path):
    late_s = {10: 1.5, 11: 1.35, 30: 0.25, 45: -0.3}
    stamps = [f"{START_S + n / 5 + late_s.get(n, 0):.6f}" for n in range(60)]
    lines = [line("FLASER", n, (-0.04, 0, 0), stamp=stamp) for n, stamp in enumerate(stamps)]
    out = tmp_path / "out"
    done = in_process(f"run {log([*lines, 'FLASER 180 1.0'])} --out {out}")
    assert not done.status, done.said
    assert (summary(out)["frames"], summary(out)["skipped"]) == (60, ["drive.txt line 62"])
    for name in "trajectory.tum", "odometry.tum":
        rows = [row.split() for row in (out / name).read_text().splitlines()]
        assert [row[0] for row in rows] == [f"{stamp}000" for stamp in stamps]
        path = np.array(rows, float)[:, 1:3]
        assert np.linalg.norm(path - path[0], axis=1) == pytest.approx(np.arange(60) / 20, abs=0.01)

    done = in_process(f"eval {out} --truth {out / 'trajectory.tum'}")
    assert not done.status, done.said
    assert "ATE after (m) 0.000" in " ".join(done.said.split())
    assert not in_process(f"export {out / 'map.catslam'} --trajectory {tmp_path / 't.tum'}").status


@pytest.mark.parametrize(
    ("name", "scans", "ahead_m", "longest_m"),
    [("intel-lab", 13631, 0, 26.37), ("fr079", 4934, -0.04, 36.62), ("mit-killian", 17471, 0, 50)],
)
def test_real_logs(data, name, scans, ahead_m, longest_m):
    recording = open_recording(next((data / name).glob("*.clf.bz2")))
    assert (len(recording), len(recording.odometry), recording.skipped) == (scans, scans, [])
    assert np.diff(recording.stamps_ns).min() > 10**8
    assert recording.sensors.lasers[0].mount[:2] == pytest.approx((ahead_m, 0))
    found_m = max(np.linalg.norm(s.points, axis=1).max(initial=0) for s in recording.events())
    assert found_m == pytest.approx(longest_m, rel=0.005)
