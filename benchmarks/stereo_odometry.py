"""Accuracy, cost and consistency of stereo odometry.

    CATSLAM_DATA=FOLDER ./run python benchmarks/stereo_odometry.py [--peer COMMAND]

It runs on the simulator, and on KITTI and EuRoC if CATSLAM_DATA is set. The peer, another system,
is run as `COMMAND SEQUENCE OUT.tum`, and its last line must be JSON with `cpu_ms` and `tracked`.
"""

import json
import os
import shlex
import subprocess
import tempfile
import time
from dataclasses import replace
from itertools import islice, starmap
from pathlib import Path

import cv2
import numpy as np
from common import argument_parser, data_folder
from scipy.stats import chi2

from catslam_ros.config import Config
from catslam_ros.evaluation.measures import ate_m
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.odometry.visual.source import VisualOdometry
from catslam_ros.records.events import PairFrame, Sensors, StereoFrame
from catslam_ros.simulation.scenarios import simulate
from catslam_ros.sources.recording import open_recording

SPANS = (1, 10, 40)
LEGEND = f"`within` is the share in the 95% ellipsoid, over {' / '.join(map(str, SPANS))} frames."
SIMULATED = (("town", 20, 0.12), ("indoor", 20, 0.12), ("suburb", 12, 0.3))
"""Scenario, frames a second and baseline."""


def pair_of(left, baseline_m):
    right = left.base_from_camera @ poses.compose(np.eye(3), (baseline_m, 0, 0))
    return StereoCamera(left, replace(left, mount=tuple(poses.to_xyz_quat(right))))


def track(camera, frames, **options):
    """The estimates, and the CPU time of a frame in milliseconds."""
    odometry = VisualOdometry(Config(), Sensors((), camera), **options)
    start = time.process_time()
    estimates = [odometry.add(frame) for frame in frames]
    return estimates, 1e3 * (time.process_time() - start) / len(frames)


def path_of(estimates):
    return np.array([estimate.odom_from_base for estimate in estimates])


def tracked(estimates):
    return sum(estimate.state == "tracking" for estimate in estimates)


def share_within(estimates, truth, span):
    """Of the motions over `span` frames, in the 95% ellipsoid of their compounded covariance."""
    path = path_of(estimates)
    adjoints = [poses.adjoint(back) for back in poses.invert(path[1:]) @ path[:-1]]
    values = []
    for first in range(len(path) - span):
        last, covariance = first + span, np.zeros((6, 6))
        for step in range(first, last):
            covariance = adjoints[step] @ covariance @ adjoints[step].T
            covariance += estimates[step + 1].covariance
        true = poses.invert(truth[first]) @ truth[last]
        error = poses.to_motion(poses.invert(path[last]) @ path[first] @ true)
        values.append(error @ np.linalg.solve(covariance, error))
    return np.mean(np.less(values, chi2.ppf(0.95, 6)))


def describe(label, estimates, cpu_ms, truth):
    within = " / ".join(
        f"{share_within(estimates, truth, span):.0%}" for span in SPANS if span < len(truth)
    )
    print(
        f"{label:32} tracked {tracked(estimates)}/{len(truth)}  "
        f"ATE {ate_m(path_of(estimates), truth):.4f} m  CPU {cpu_ms:.1f} ms  within {within}"
    )


def read_kitti(folder, count):
    files = (sorted((folder / side).iterdir())[:count] for side in ("image_0", "image_1"))
    left, right = ([cv2.imread(str(file), cv2.IMREAD_GRAYSCALE) for file in side] for side in files)
    rows = dict(line.split(":") for line in (folder / "calib.txt").read_text().splitlines())
    fx, _, cx, tx, _, fy, cy, *_ = map(float, rows["P1"].split())
    camera = pair_of(Camera(*left[0].shape[::-1], "pinhole", (fx, fy), (cx, cy)), -tx / fx)
    stamps_ns = np.rint(np.loadtxt(folder / "times.txt")[:count] * 1e9).astype(int).tolist()
    return camera, list(starmap(StereoFrame, zip(stamps_ns, left, right, strict=True)))


def run_peer(command, folder, truth_rows):
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "peer.tum")
        done = subprocess.run(
            [*shlex.split(command), folder, out], check=True, stdout=subprocess.PIPE, text=True
        )
        rows = np.loadtxt(out, ndmin=2)
    figures = json.loads(done.stdout.splitlines()[-1])
    nearest = np.abs(rows[:, :1] - truth_rows[:, 0]).argmin(axis=1)
    error_m = ate_m(poses.from_xyz_quat(rows[:, 1:]), poses.from_xyz_quat(truth_rows[nearest, 1:]))
    print(
        f"{folder.name + ' peer':32} tracked {figures['tracked']}/{len(truth_rows)}  "
        f"ATE {error_m:.4f} m  CPU {figures['cpu_ms']:.1f} ms"
    )
    return error_m, figures["cpu_ms"]


def on_kitti(data, peer, count):
    ours, theirs = [], []
    for name in ("kitti-03-stereo", "kitti-06-stereo"):
        camera, frames = read_kitti(data / name, count)
        rows = np.loadtxt(data / "truth" / f"{name}.tum")
        truth = poses.from_xyz_quat(rows[:count, 1:]) @ poses.invert(camera.left.base_from_camera)
        estimates, cpu_ms = track(camera, frames)
        describe(name, estimates, cpu_ms, truth)
        describe(f"{name} frame to frame", *track(camera, frames, window=1), truth)
        ours.append((ate_m(path_of(estimates), truth), cpu_ms))
        if peer:
            theirs.append(run_peer(peer, data / name, rows))
    if peer:
        error, cpu = np.sum(ours, axis=0) / np.sum(theirs, axis=0)
        print(f"against the peer: {error:.2f} of its summed ATE, {cpu:.2f} of its CPU")


def read_recording(data, name, count):
    """The camera, its first pairs, and the base's true poses."""
    recording = open_recording(data / name)
    camera = recording.sensors.stereo
    frames = list(islice((e for e in recording.events() if isinstance(e, PairFrame)), count))
    truth = poses.from_xyz_quat(np.loadtxt(data / "truth" / f"{name}.tum")[:count, 1:])
    return camera, frames, truth @ poses.invert(camera.left.base_from_camera)


def on_simulator(count):
    mount = (0.2, 0.06, 1.2, *LOOKING_FORWARD[3:])
    left = Camera(512, 384, "pinhole", (400.0, 400.0), (255.5, 191.5), mount=mount)
    for name, rate_hz, baseline_m in SIMULATED:
        drive, camera = simulate(name, laps=1), pair_of(left, baseline_m)
        route, truth, frames = OdometryTrack(), [], []
        for index, row in enumerate(poses.to_xyz_quat(drive.truth)):
            route.add(round(drive.time_s(index) * 1e9), row)
        for index in range(count):
            time_s = index / rate_hz
            truth.append(route.at(round(time_s * 1e9)))
            images = (
                drive.world.image(eye, truth[-1], time_s, seed)
                for seed, eye in enumerate((camera.left, camera.right), 2 * index)
            )
            frames.append(StereoFrame(round(time_s * 1e9), *images))
        truth = np.array(truth)
        length_m = np.linalg.norm(np.diff(truth[:, :3, 3], axis=0), axis=1).sum()
        describe(f"simulated {name}, {length_m:.0f} m", *track(camera, frames), truth)
        describe("  frame to frame", *track(camera, frames, window=1), truth)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--peer")
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    print(LEGEND)
    on_simulator(5 if arguments.quick else 240)
    if arguments.peer or os.environ.get("CATSLAM_DATA"):
        limit = 5 if arguments.quick else None
        on_kitti(data_folder(), arguments.peer, limit)
        rig, pairs, true = read_recording(data_folder(), "euroc-mh01-imu", limit)
        describe("euroc-mh01-imu", *track(rig, pairs), true)
