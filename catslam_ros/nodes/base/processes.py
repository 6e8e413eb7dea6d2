"""Starts and stops our nodes as separate processes."""

import ctypes
import logging
import signal
import subprocess
import sys
import time
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import yaml

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError

log = logging.getLogger(__name__)

STOP_TIMEOUT_S = 60
RESPAWN_DELAY_S = 2.0
_PRCTL = getattr(ctypes.CDLL(None), "prctl", lambda *_: None)


def node_names(config: Config) -> list[str]:
    stereo = ["stereo_odometry"] if config.odometry_source == "stereo" else []
    has_depth = config.ros.has_pairs or config.ros.scans or config.ros.clouds
    mapper = ["mapper"] if has_depth and config.is_metric else []
    if config.backend == "landmarks":
        return [*stereo, "word_quantiser", "landmark_slam"]
    return [*stereo, "word_quantiser", "loop_detector", "loop_verifier", "pose_graph", *mapper]


def node_command(name: str, ros_arguments: Iterable[str]) -> list[str]:
    start = f"from catslam_ros.nodes.{name} import main; main()"
    return [sys.executable, "-c", start, "--ros-args", *ros_arguments]


def ros_parameters(config: Config) -> dict[str, Any]:
    """ROS cannot tell an empty list's type, and refuses it."""
    return {name: value for name, value in config.flat().items() if value != []}


class Processes:
    """The child processes of our nodes."""

    def __init__(self, config: Config, folder: Path) -> None:
        """`folder` takes the parameter file and the nodes' logs."""
        parameters, values = folder / "parameters.yaml", ros_parameters(config)
        parameters.write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}), "utf-8")
        self._logs = {name: folder / f"{name}.log" for name in node_names(config)}
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        for name, path in self._logs.items():
            with path.open("wb") as file:
                self.running[name] = subprocess.Popen(
                    node_command(name, ["--params-file", str(parameters)]),
                    stdin=subprocess.DEVNULL, stdout=file, stderr=file, preexec_fn=die_with_parent,
                )  # fmt: skip

    def check(self) -> None:
        for name, process in self.running.items():
            if process.poll() is not None:
                lines = self._logs[name].read_text("utf-8", "replace").strip().splitlines()
                said = f": {lines[-1]}" if lines else ""
                raise CatslamError(f"the {name} node ended with status {process.returncode}{said}")

    def stop(self) -> None:
        stop(self.running.values())


def stop(processes: Collection["subprocess.Popen[bytes]"]) -> None:
    deadline = time.monotonic() + STOP_TIMEOUT_S
    for process in processes:
        process.terminate()  # Unlike SIGINT, it gives no traceback from a node that is importing.
    for process in processes:
        try:
            process.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            log.warning("process %d did not end in %d s; killing it", process.pid, STOP_TIMEOUT_S)
            process.kill()
            process.wait()


def die_with_parent() -> None:
    """Have Linux send SIGTERM, so that killing the command leaves no node behind."""
    _PRCTL(1, int(signal.SIGTERM))  # PR_SET_PDEATHSIG
