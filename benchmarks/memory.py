"""The memory of a one-camera robot's whole graph, launcher included, late in kitti-00-loop.

    CATSLAM_DATA=FOLDER ./run python benchmarks/memory.py [--rate R] [--ros2]

The replay stands for the robot's drivers, and is not counted. Run nothing else of ours meanwhile:
PSS divides a shared library among all the processes that have it loaded.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from live_load import stat

from catslam_ros.nodes.replay.lockstep import keep_traffic_local


def family(pid):
    parents = {int(f.name): stat(f)[1:2] for f in Path("/proc").glob("[0-9]*")}
    children = [child for child, parent in parents.items() if parent == [str(pid)]]
    return [pid, *(member for child in children for member in family(child))]


def weigh(launcher):
    """The name and the PSS in MB of each process. None unless the replay is running."""
    rows, is_playing = [], False
    for pid in family(launcher):
        try:
            command = Path(f"/proc/{pid}/cmdline").read_text()
            size = re.search(r"Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())
        except OSError:
            continue
        if "\0replay\0" in command:
            is_playing = True
        elif size:
            name = re.search(r"(\w+).--ros-args|(back end)|$", command)
            rows.append((name[name.lastindex or 0] or "launcher", int(size[1]) * 1024 / 1e6))
    return rows if is_playing else None


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--rate", default="1", help="of the replay, relative to real time")
    parser.add_argument("--ros2", action="store_true", help="use `ros2 launch`")
    options = parser.parse_args()
    folder = Path(os.environ["CATSLAM_DATA"], "kitti-00-loop")
    command = ["catslam", "launch", "bag"]
    if options.ros2:
        command = ["ros2", "launch", "catslam_ros", "bag.launch.py"]
    command += f"input:={folder}", f"odometry:={folder}/odometry.tum", f"rate:={options.rate}"
    keep_traffic_local()
    with tempfile.TemporaryDirectory() as scratch:
        launcher, late = subprocess.Popen([*command, f"map:={scratch}/map.catslam"]), []
        try:
            while launcher.poll() is None and ((rows := weigh(launcher.pid)) or not late):
                late = rows or []
                time.sleep(2)
        finally:
            launcher.send_signal(signal.SIGINT)
            launcher.wait()
    for name, size_mb in [*late, ("all", sum(size_mb for _, size_mb in late))]:
        print(f"{name:20} {size_mb:5.0f} MB (PSS)")
    return launcher.returncode


if __name__ == "__main__":
    sys.exit(main())
