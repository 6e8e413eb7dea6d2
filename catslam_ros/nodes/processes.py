"""Starts and stops our nodes as separate processes."""

import ctypes
import signal
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import yaml

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError

STOP_TIMEOUT_S = 60
RESPAWN_DELAY_S = 2.0
_PRCTL = getattr(ctypes.CDLL(None), "prctl", lambda *_: None)


def node_names(config: Config) -> list[str]:
    stereo = ["stereo_odometry"] if config.odometry_source == "stereo" else []
    has_depth = config.ros.stereo or config.ros.scans or config.ros.clouds
    mapper = ["mapper"] if has_depth and config.is_metric else []
    if config.backend == "landmarks":
        return [*stereo, "word_quantiser", "landmark_slam"]
    return [*stereo, "word_quantiser", "loop_detector", "loop_verifier", "pose_graph", *mapper]


class Processes:
    def __init__(self, config: Config, folder: Path, arguments: Iterable[str] = ()) -> None:
        """`folder` takes the parameter file and the nodes' logs."""
        # ROS cannot tell an empty list's type, and refuses it.
        values = {name: value for name, value in config.flat().items() if value != []}
        parameters = folder / "parameters.yaml"
        parameters.write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}), "utf-8")
        arguments = ["--ros-args", "--params-file", str(parameters), *arguments]
        self._logs = {name: folder / f"{name}.log" for name in node_names(config)}
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        for name, path in self._logs.items():
            start = f"from catslam_ros.nodes.{name} import main; main()"
            with path.open("wb") as log:
                self.running[name] = subprocess.Popen(
                    [sys.executable, "-c", start, *arguments],
                    stdin=subprocess.DEVNULL, stdout=log, stderr=log, preexec_fn=die_with_parent,
                )  # fmt: skip

    def check(self) -> None:
        for name, process in self.running.items():
            if process.poll() is not None:
                lines = self._logs[name].read_text("utf-8", "replace").strip().splitlines()
                said = f": {lines[-1]}" if lines else ""
                raise CatslamError(f"the {name} node ended with status {process.returncode}{said}")

    def stop(self) -> None:
        for process in self.running.values():
            process.send_signal(signal.SIGINT)
        for process in self.running.values():
            try:
                process.wait(STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()


def die_with_parent() -> None:
    """Have Linux send SIGTERM, so that killing the command leaves no node behind."""
    _PRCTL(1, int(signal.SIGTERM))  # PR_SET_PDEATHSIG
