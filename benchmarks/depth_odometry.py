"""Accuracy, cost and consistency of a depth camera's odometry.

    CATSLAM_DATA=FOLDER ./run python benchmarks/depth_odometry.py [--peer COMMAND]

It runs on tum-fr1-desk and arkit-room. The peer, another system, is run as
`COMMAND SEQUENCE OUT.tum`, and its last line must be JSON with `cpu_ms` and `tracked`.
Neither system is charged for reading the files.
"""

import numpy as np
from common import argument_parser, data_folder
from stereo_odometry import LEGEND, describe, read_recording, run_peer, track

from catslam_ros.runtime.resources import use_one_thread

NAMES = "tum-fr1-desk", "arkit-room"


def measure(folder, rows, peer, count):
    camera, frames, truth = read_recording(folder.parent, folder.name, count)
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
    print(LEGEND)
    for name in NAMES:
        rows = np.loadtxt(data_folder() / "truth" / f"{name}.tum")
        measure(data_folder() / name, rows, arguments.peer, 5 if arguments.quick else None)
