"""The memory of a one-camera robot's whole graph, launcher included, late in kitti-00-loop.

    CATSLAM_DATA=FOLDER ./run python benchmarks/memory.py [--rate R] [--ros2]

The replay stands for the robot's drivers, and is not counted. Run nothing else of ours meanwhile:
PSS divides a shared library among all the processes that have it loaded.
"""

import argparse
import os
import time
from pathlib import Path

from launched import Launched

from catslam_ros.nodes.replay.lockstep import keep_traffic_local


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--rate", default="1", help="of the replay, relative to real time")
    parser.add_argument("--ros2", action="store_true", help="use `ros2 launch`")
    options = parser.parse_args()
    folder = Path(os.environ["CATSLAM_DATA"], "kitti-00-loop")
    arguments = f"input:={folder}", f"odometry:={folder}/odometry.tum", f"rate:={options.rate}"
    keep_traffic_local()
    with Launched("bag", *arguments, ros2=options.ros2) as launched:
        late = {}
        while launched.is_replaying or not late:
            launched.check()
            late = launched.memory_mb() if launched.is_replaying else late
            time.sleep(2)
    for name, size_mb in {**late, "all": sum(late.values())}.items():
        print(f"{name:20} {size_mb:5.0f} MB (PSS)")


if __name__ == "__main__":
    main()
