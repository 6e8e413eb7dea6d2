"""Accuracy, cost and consistency of a depth camera's odometry.

    CATSLAM_DATA=FOLDER ./run python benchmarks/depth_odometry.py [--peer COMMAND]

It runs on tum-fr1-desk and arkit-room. The peer, another system, is run as
`COMMAND SEQUENCE OUT.tum`, and its last line must be JSON with `cpu_ms` and `tracked`.
Neither system is charged for reading the files.
"""

from itertools import islice

import numpy as np
from common import argument_parser, data_folder
from stereo_odometry import SPANS, describe, run_peer, track

from catslam_ros.geometry import poses
from catslam_ros.records.events import DepthFrame
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.sources.recording import open_recording

NAMES = "tum-fr1-desk", "arkit-room"


def measure(folder, rows, peer, count):
    recording = open_recording(folder)
    camera = recording.sensors.stereo
    pairs = (event for event in recording.events() if isinstance(event, DepthFrame))
    frames = list(islice(pairs, count))
    truth = poses.from_xyz_quat(rows[:count, 1:]) @ poses.invert(camera.left.base_from_camera)
    track(camera, frames[:10])  # This loads the kernels.
    estimates, cpu_ms = track(camera, frames)
    describe(folder.name, estimates, cpu_ms, truth)
    if peer:
        print(f"against the peer: {cpu_ms / run_peer(peer, folder, rows)[1]:.2f} of its CPU")


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--peer")
    arguments = parser.parse_args()
    use_one_thread()
    print(f"NEES is over {' / '.join(map(str, SPANS))} frames, and should be near 6.")
    for name in NAMES:
        rows = np.loadtxt(data_folder() / "truth" / f"{name}.tum")
        measure(data_folder() / name, rows, arguments.peer, 5 if arguments.quick else None)
