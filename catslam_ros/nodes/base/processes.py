"""Which nodes a configuration needs, and their processes for one run."""

import subprocess
from pathlib import Path
from typing import Any

import yaml

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base.children import die_with_parent, node_command, stop
from catslam_ros.odometry.sources import is_fused, source_of, tracks_pairs


def node_names(config: Config) -> list[str]:
    source = source_of(config)
    first = ["stereo_odometry" if tracks_pairs(config) else "odometry"] * is_fused(config)
    ros = config.ros
    has_depth = ros.has_pairs or ros.depth_cameras or ros.scans or ros.clouds
    mapper = ["mapper"] if has_depth and source.is_metric else []
    if config.backend == "landmarks":
        return [*first, "word_quantiser", "landmark_slam"]
    return [*first, "word_quantiser", "loop_detector", "loop_verifier", "pose_graph", *mapper]


def ros_parameters(config: Config) -> dict[str, Any]:
    """ROS cannot tell an empty list's type, and refuses it."""
    return {name: value for name, value in config.flat().items() if value != []}


class Processes:
    """The child processes of our nodes."""

    def __init__(self, config: Config, folder: Path) -> None:
        """`folder` takes the parameter file and the nodes' logs."""
        parameters = folder / "parameters.yaml"
        values = ros_parameters(config)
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
