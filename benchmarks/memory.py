"""The memory of a robot's whole graph, launcher included, at the end of a drive.

    CATSLAM_DATA=FOLDER ./run python benchmarks/memory.py [--laser] [--rate R] [--ros2]

One camera drives kitti-00-loop. With --laser, a robot with no camera drives intel-lab.
The replay stands for the robot's drivers, and is not counted. Run nothing else of ours meanwhile:
PSS divides a shared library among all the processes that have it loaded.
"""

import tempfile
import time

from common import argument_parser, data_folder, kitti_start
from launched import Launched

from catslam_ros.nodes.replay.lockstep import keep_traffic_local


def measure(arguments, ros2):
    with Launched("bag", *arguments, ros2=ros2) as launched:
        late = {}
        while launched.is_replaying or not late:
            launched.check()
            late = launched.memory_mb() if launched.is_replaying else late
            time.sleep(0.5)
    for name, size_mb in {**late, "all": sum(late.values())}.items():
        print(f"{name:20} {size_mb:5.0f} MB (PSS)")


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--rate", default="1", help="of the replay, relative to real time")
    parser.add_argument("--laser", action="store_true", help="a laser and wheels, and no camera")
    parser.add_argument("--ros2", action="store_true", help="use `ros2 launch`")
    options = parser.parse_args()
    folder = data_folder() / "kitti-00-loop"
    keep_traffic_local()
    if options.laser:
        log = data_folder() / ("turtlebot4-bag" if options.quick else "intel-lab/intel.clf.bz2")
        measure([f"input:={log}", f"rate:={options.rate}"], options.ros2)
        return
    with tempfile.TemporaryDirectory() as scratch:
        images = kitti_start(folder, 40, scratch) if options.quick else folder
        arguments = f"input:={images}", f"odometry:={folder}/odometry.tum", f"rate:={options.rate}"
        measure(arguments, options.ros2)


if __name__ == "__main__":
    main()
