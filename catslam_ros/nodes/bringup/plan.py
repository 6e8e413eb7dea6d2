"""The processes to launch for a robot, worked out in a child process.

That takes most of our libraries. `ros2 launch` may run in a Python that lacks them, and either
launcher would otherwise hold their memory for the whole drive.
"""

import json
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from catslam_ros import workspace
from catslam_ros.errors import CatslamError

NO_CAMERA_FLAG = "--no-camera"
"""How `ros2 launch` tells the launcher that a plan has none."""


@dataclass(frozen=True)
class Plan:
    """A `Graph`, less its settings."""

    map_file: str
    nodes: list[str]
    ros_arguments: list[str]
    tools: dict[str, list[str]]
    has_camera: bool


def make_plan(
    robot: str, given: Mapping[str, str], folder: Path, others: Mapping[str, str] | None = None
) -> Plan:
    """As `robot_graph.describe`. Of `others`, only those that name a setting count."""
    question = [robot, dict(given), dict(others or {})]
    answer = folder / "plan.json"
    child = subprocess.run(
        [workspace.python(), "-m", __name__, str(answer)], input=json.dumps(question), text=True
    )
    if child.returncode:
        raise CatslamError(f"planning the launch ended with status {child.returncode}; see above")
    fields = json.loads(answer.read_text("utf-8"))
    if "fault" in fields:
        raise CatslamError(fields["fault"])
    return Plan(**fields)


def _answer(path: Path) -> None:
    from catslam_ros.config import Config
    from catslam_ros.nodes.bringup.robot_graph import describe

    robot, given, others = json.load(sys.stdin)
    given |= {k: v for k, v in others.items() if k.partition(".")[0] in Config.model_fields}
    try:
        graph = describe(robot, given, path.parent)
    except (CatslamError, OSError) as error:
        fields = {"fault": str(error)}
    else:
        ros = graph.config.ros
        plan = Plan(ros.map_file, graph.nodes, graph.ros_arguments, graph.tools, ros.has_camera)
        fields = asdict(plan)
    path.write_text(json.dumps(fields), "utf-8")


if __name__ == "__main__":
    _answer(Path(sys.argv[1]))
