"""The memory of a one-camera robot's whole graph, launcher included, late in kitti-00-loop.

    CATSLAM_DATA=FOLDER ./run python benchmarks/memory.py [RATE]

The replay stands for the robot's drivers, and is not counted. Run nothing else of ours meanwhile:
PSS divides a shared library among all the processes that have it loaded.
"""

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
    """The name, PSS and private heap of each process, in MB. None once the replay has ended."""
    rows, is_playing = [], False
    for pid in family(launcher):
        try:
            command, sizes = (
                Path(f"/proc/{pid}/{n}").read_text() for n in ("cmdline", "smaps_rollup")
            )
        except OSError:
            continue
        if "\0replay\0" in command:
            is_playing = True
        elif sizes:
            name = re.search(r"nodes\.(\w+)|(launch)\0|multiprocessing\.(\w+)|$", command)
            pss, heap = (int(re.search(rf"{k}: +(\d+)", sizes)[1]) for k in ("Pss", "Anonymous"))
            rows.append((name[name.lastindex or 0], pss * 1024 / 1e6, heap * 1024 / 1e6))
    return rows if is_playing else None


def main():
    folder = Path(os.environ["CATSLAM_DATA"], "kitti-00-loop")
    keep_traffic_local()
    with tempfile.TemporaryDirectory() as scratch:
        arguments = (
            f"input:={folder}",
            f"odometry:={folder}/odometry.tum",
            f"map:={scratch}/m.catslam",
        )
        rate = f"rate:={sys.argv[1] if sys.argv[1:] else 1}"
        launcher, late = subprocess.Popen(["catslam", "launch", "bag", *arguments, rate]), None
        try:
            while launcher.poll() is None and ((rows := weigh(launcher.pid)) or not late):
                late = rows
                time.sleep(2)
        finally:
            launcher.send_signal(signal.SIGINT)
            launcher.wait()
    for name, pss, heap in late or ():
        print(f"{name:20} {pss:5.0f} MB, of which private heap {heap:4.0f}")
    print(f"{'all':20} {sum(row[1] for row in late or ()):5.0f} MB (PSS)")
    return launcher.returncode


if __name__ == "__main__":
    sys.exit(main())
