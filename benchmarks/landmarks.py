"""Accuracy and cost of the landmark back end. With CATSLAM_DATA set, it also runs on KITTI."""

import os
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from common import argument_parser, data_folder, kitti_start
from support import room

from catslam_ros.config import Config
from catslam_ros.evaluation.measures import ate_m
from catslam_ros.geometry import poses
from catslam_ros.landmarks.filter import LandmarkFilter
from catslam_ros.landmarks.observations import DISPARITY_SIGMA_PX, PIXEL_SIGMA_PX, Observations
from catslam_ros.offline import playback
from catslam_ros.records.events import Sensors
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.sources.datasets.rig_writer import write_rig_folder
from catslam_ros.sources.recording import open_recording
from catslam_ros.storage.drive_log import RunReader
from catslam_ros.storage.vocabulary_file import read_vocabulary

IN_VIEW = 200


def rms_cm(ours, theirs):
    return 100 * np.sqrt(np.square(ours - theirs).sum(axis=1).mean())


def run(folder):
    """The acknowledgements, and the odometry's and the filter's pose at every frame."""
    config = Config(backend="landmarks")
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "map.catslam")
        acks = list(playback.run(open_recording(folder), config, read_vocabulary(""), path))
        with closing(RunReader(path)) as saved:
            return acks, saved.frames[1:]


def describe(label, acks, paths, truth):
    ate = [100 * ate_m(path, truth) for path in paths]
    costs = [(r.costs["detector"][1], r.costs["graph"][1]) for r in acks if r.result]
    observing_ms, update_ms = np.mean(costs, axis=0)
    print(
        f"{label}: {len(acks)}/{len(truth)} frames, {len(costs)} keyframes, "
        f"ATE {ate[1]:.2f} cm (odometry {ate[0]:.2f}), "
        f"CPU {observing_ms:.1f} ms to sight and {update_ms:.1f} ms to update"
    )


def on_kitti(name, count):
    rows = np.loadtxt(data_folder() / "truth" / f"{name}.tum")[:count]
    with tempfile.TemporaryDirectory() as scratch:
        folder = kitti_start(data_folder() / name, count, scratch)
        describe(name, *run(folder), poses.from_xyz_quat(rows[:, 1:]))


def simulated(scenario, seed, **length):
    tour = scenario(seed, **length)
    with tempfile.TemporaryDirectory() as folder:
        write_rig_folder(Path(folder), Sensors((tour.camera.left,), tour.camera), tour.pairs())
        acks, paths = run(Path(folder))
    describe(f"simulated {scenario.__name__}, seed {seed}", acks, paths, tour.truth)
    true = tour.truth[:, :3, 3]
    odometry, ours = (rms_cm((tour.truth[0] @ path)[:, :3, 3], true) for path in paths)
    length_m = np.linalg.norm(np.diff(true, axis=0), axis=1).sum()
    print(f"  {length_m:.1f} m, RMSE from the first pose {ours:.2f} cm (odometry {odometry:.2f})")
    spreads = {
        frame: 1e3 * np.sqrt(ack.result.covariance[:3, :3].trace())
        for frame, ack in enumerate(acks)
        if ack.result
    }
    lap_end = min(room.LAP_FRAMES, max(spreads))
    before = max(mm for frame, mm in spreads.items() if frame < lap_end)
    after = next(mm for frame, mm in spreads.items() if frame >= lap_end)
    print(f"  spread up to {before:.1f} mm on the first lap, and {after:.1f} mm at its end")


def update_cost(landmarks, particles=80):
    """The camera turns on the spot, so that all landmarks crowd one ring 2 to 5 m away."""
    rng, camera = np.random.default_rng(0), room.office_loop(laps=0.1).camera
    pixels = rng.uniform((0, 0), (640, 480), (landmarks, 2))
    disparities = rng.uniform(12, 30, landmarks)
    looks = rng.exponential(32, (landmarks, 128)).astype(np.float32)
    mount, views = camera.left.base_from_camera, landmarks // IN_VIEW
    turn, covariance = poses.from_planar(0, 0, 2 * np.pi / views), 1e-7 * np.eye(6)
    slam, spent = LandmarkFilter(particles, 0), []
    # Three looks at each view make its landmarks stable. The fourth lap is timed.
    for view, step in enumerate([turn, np.eye(4), np.eye(4)] * 4 * views):
        rows = view // 3 % views * IN_VIEW + np.arange(IN_VIEW)
        seen = rng.normal(pixels[rows], 0.5), rng.normal(disparities[rows], 0.2)
        spreads = camera.point_covariances(*seen, PIXEL_SIGMA_PX, DISPARITY_SIGMA_PX)
        observations = Observations(
            poses.transform(mount, camera.triangulate(*seen)),
            mount[:3, :3] @ spreads @ mount[:3, :3].T,
            rng.normal(looks[rows], 8).astype(np.float32),
        )
        start = time.process_time()
        slam.update(step, covariance, observations)
        spent.append(1e3 * (time.process_time() - start))
    spent = spent[-3 * views :]
    print(
        f"synthetic, {particles} particles, {len(slam.maps.rows())} landmarks "
        f"({len(slam.maps.mature_rows())} weigh), {IN_VIEW} in view: "
        f"CPU {np.mean(spent):.1f} ms an update, at most {max(spent):.1f}; "
        f"maps {slam.maps.gaussians.nbytes / 1e6:.0f} MB"
    )


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many rooms to simulate")
    arguments = parser.parse_args()
    use_one_thread()
    for landmarks in [2 * IN_VIEW] if arguments.quick else [1000, 10_000]:
        update_cost(landmarks)
    for name in ("kitti-03-stereo", "kitti-06-stereo") if os.environ.get("CATSLAM_DATA") else ():
        on_kitti(name, 4 if arguments.quick else None)
    length = {"laps": 0.06} if arguments.quick else {}
    for seed in range(arguments.seeds):
        simulated(room.office_loop, seed, **length)
        simulated(room.hand_held, seed, **length)


if __name__ == "__main__":
    main()
