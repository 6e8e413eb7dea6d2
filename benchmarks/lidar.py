"""The accuracy and the CPU of lidar odometry, on KITTI and beside a peer.

    CATSLAM_DATA=FOLDER ./run python benchmarks/lidar.py [--peer COMMAND]

Each figure is of `catslam run`, and the CPU is `stages.odometry.cpu_ms`. The peer, such as
KISS-ICP, is run as `COMMAND FOLDER OUT.tum`, and prints as its last line JSON with `cpu_ms`. The
two take turns, so that a busy machine slows both alike. The recording has every seventh point, so a
simulated car stands in for full scans.
"""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import argument_parser, data_folder
from support.made_lidar import Lidar, events, part_of

from catslam_ros.evaluation.measures import ate_m
from catslam_ros.geometry import poses
from catslam_ros.simulation.scenarios import simulate

CATSLAM = "import sys; from catslam_ros.cli.main import main; sys.exit(main())"
HDL_64 = Lidar(
    mount=(0, 0, 1.73, 0, 0, 0, 1.0),
    elevations_deg=tuple(np.linspace(-24.8, 2, 64)),
    columns=1920,
    span_s=(0, 0),
    range_m=80,
)


def write_kitti(folder, clouds, times_s):
    (folder / "velodyne").mkdir(parents=True)
    for number, points in enumerate(clouds):
        np.pad(points, ((0, 0), (0, 1))).astype("<f4").tofile(folder / f"velodyne/{number:06}.bin")
    np.savetxt(folder / "times.txt", times_s, "%.6f")


def with_16_beams(points):
    elevations_deg = np.degrees(np.arctan2(points[:, 2], np.hypot(*points[:, :2].T)))
    return points[(elevations_deg % 2 < 0.5) & (elevations_deg > -16)]


def cases(count):
    """Each has a name, clouds, their times, and the laser's true poses."""
    folder = data_folder() / "kitti-0005-lidar"
    files = sorted((folder / "velodyne").glob("*.bin"))[:count]
    clouds = [np.fromfile(file, "<f4").reshape(-1, 4)[:, :3] for file in files]
    rows = np.loadtxt(data_folder() / "truth/kitti-0005-lidar.tum")[:count]
    times_s, truth = rows[:, 0], poses.from_xyz_quat(rows[:, 1:])
    yield folder.name, clouds, times_s, truth
    if count:
        return
    yield "  at 2 Hz", clouds[::5], times_s[::5], truth[::5]
    yield "  cut to 2 degrees between beams", map(with_16_beams, clouds), times_s, truth
    drive = part_of(simulate("suburb"), 8, 20)
    scans = list(events(drive, HDL_64))
    stamps_ns = np.array([scan.stamp_ns for scan in scans])
    truth = drive.truth_at(stamps_ns) @ poses.from_xyz_quat(HDL_64.mount)
    yield (
        "full scans (simulated)",
        [s.points for s in scans],
        (stamps_ns - stamps_ns[0]) / 1e9,
        truth,
    )


def ours(folder, out):
    command = [sys.executable, "-c", CATSLAM, "run", folder, "--out", out]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    summary = json.loads((out / "summary.json").read_text())
    return out / "trajectory.tum", summary["stages"]["odometry"]["cpu_ms"]


def peers(command, folder, out):
    command = [*shlex.split(command), folder, out]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return out, json.loads(printed.splitlines()[-1])["cpu_ms"]


def main():
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--peer", metavar="COMMAND", help="another system, to run on the same input"
    )
    arguments = parser.parse_args()
    for name, clouds, times_s, truth in cases(12 if arguments.quick else None):
        with tempfile.TemporaryDirectory() as scratch:
            write_kitti(folder := Path(scratch, "in"), clouds, times_s)
            results = [ours(folder, Path(scratch, "out"))]
            if arguments.peer:
                results.append(peers(arguments.peer, folder, Path(scratch, "peer.tum")))
            figures = [
                (ate_m(poses.from_xyz_quat(np.loadtxt(file)[:, 1:]), truth), cpu_ms)
                for file, cpu_ms in results
            ]
        line = "; the peer's ".join(f"ATE {m:.3f} m, CPU {ms:.1f} ms" for m, ms in figures)
        if arguments.peer:
            line += "; ratios {:.2f} and {:.2f}".format(*np.divide(*figures))
        print(f"{name:34}{line}", flush=True)


if __name__ == "__main__":
    main()
