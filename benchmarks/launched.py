"""A graph under `catslam launch` or `ros2 launch`, and what its processes use."""

import os
import re
import signal
import subprocess
import tempfile
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import yaml

from catslam_ros.nodes.base.children import die_with_parent
from catslam_ros.nodes.base.processes import ros_parameters


class Launched:
    """A running launcher, as a context manager. A replay stands for drivers, and is not counted."""

    def __init__(self, robot, *arguments, config=None, ros2=False):
        self._scratch = tempfile.TemporaryDirectory()
        folder = Path(self._scratch.name)
        command = ["catslam", "launch", robot]
        if ros2:
            command = ["ros2", "launch", "catslam_ros", f"{robot}.launch.py"]
        if config:
            (folder / "settings.yaml").write_text(yaml.safe_dump(ros_parameters(config)))
            command.append(f"params_file:={folder}/settings.yaml")
        self.map_file, self._log = folder / "map.catslam", folder / "log"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [*command, f"map:={self.map_file}", *arguments],
                stdout=log, stderr=log, preexec_fn=die_with_parent,
            )  # fmt: skip

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.send_signal(signal.SIGINT)
        self._process.wait()
        self._scratch.cleanup()

    def check(self):
        """A launcher starts a dead node again, which would hide the fault and reset its memory."""
        said = self._log.read_text()
        if self._process.poll() is not None or re.search("ended with status|has died", said):
            raise SystemExit(f"a process ended:\n{said[-2000:]}")

    @property
    def is_replaying(self):
        return any(name == "replay" for name, _ in _family(self._process.pid))

    def memory_mb(self):
        """Each node's PSS, which divides shared memory among the processes that have it."""
        return self._by_node(
            lambda folder: (
                int(re.search(r"Pss: +(\d+)|$", (folder / "smaps_rollup").read_text())[1] or 0)
                * 1024e-6
            )
        )

    def cpu_s(self):
        return self._by_node(
            lambda folder: sum(map(int, _stat(folder)[11:13])) / os.sysconf("SC_CLK_TCK")
        )

    def _by_node(self, measure):
        totals = Counter()
        for name, folder in _family(self._process.pid):
            if name != "replay":
                with suppress(OSError):  # It has just ended.
                    totals[name] += measure(folder)
        return totals


def _family(launcher):
    """The node's name and the /proc folder of the launcher and of all its descendants."""
    children = defaultdict(list)
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            children[_stat(folder)[1]].append(folder)
    family = [("launcher", Path(f"/proc/{launcher}"))]
    for name, parent in family:
        for folder in children[parent.name]:
            with suppress(OSError):
                found = re.search(
                    r"\0(replay)\0|(\w+).--ros-args", (folder / "cmdline").read_text()
                )
                family.append((found[found.lastindex] if found else name, folder))
    return family


def _stat(folder):
    return (folder / "stat").read_text().rpartition(")")[2].split()
