"""A robot's graph as `ros2 launch` wants it."""

import atexit
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    GroupAction,
    LogInfo,
    OpaqueFunction,
)
from launch_ros.actions import Node

from catslam_ros import workspace
from catslam_ros.nodes.base.children import RESPAWN_DELAY_S, STOP_TIMEOUT_S
from catslam_ros.nodes.bringup.plan import NO_CAMERA_FLAG, Plan, make_plan
from catslam_ros.nodes.bringup.robots import ROBOTS, shared_folder

# mypy takes our own launch/ folder for this package.
from launch import LaunchContext, LaunchDescription  # type: ignore[attr-defined]

Beside = Callable[[LaunchContext, Plan, Path], list[object]]
"""Gives the actions to start beside our nodes. The path is a folder for temporary files."""


def launch_description(robot: str, beside: Beside = lambda *_: []) -> LaunchDescription:
    # Each is declared empty, so that a default cannot pass for a choice and override params_file.
    declared = [
        DeclareLaunchArgument(
            name,
            default_value="",
            description=argument.meaning + (argument.default and f" Default: {argument.default}."),
        )
        for name, argument in ROBOTS[robot].arguments.items()
    ]
    # In a scope, or a file that is included after ours would take those empty values for its own.
    scoped = GroupAction([*declared, OpaqueFunction(function=_actions, args=[robot, beside])])
    return LaunchDescription([scoped])


def _actions(context: LaunchContext, robot: str, beside: Beside) -> list[object]:
    folder = tempfile.mkdtemp(prefix="catslam")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # A launch file that includes ours has arguments of its own, which are not misspellings.
    given = _given(context, robot)
    arguments = ROBOTS[robot].arguments
    others = {k: str(v) for k, v in context.launch_configurations.items() if k not in arguments}
    plan = make_plan(robot, given, Path(folder), others)
    node = partial(
        Node,
        ros_arguments=plan.ros_arguments,
        output="screen",
        respawn=True,
        respawn_delay=RESPAWN_DELAY_S,
        sigterm_timeout=str(STOP_TIMEOUT_S),
    )
    if context.launch_configurations.get("launch-prefix"):  # A debugger is for a single node.
        nodes = [node(package="catslam_ros", executable=name) for name in plan.nodes]
    else:  # As a Node, the launcher is given the remappings and parameters of an including file.
        words = ["-m", "catslam_ros.nodes.bringup.launcher", *plan.nodes]
        words += [] if plan.has_camera else [NO_CAMERA_FLAG]
        nodes = [node(executable=workspace.python(), exec_name="catslam", arguments=words)]
    tools = [
        ExecuteProcess(cmd=cmd, name=name, output="screen") for name, cmd in plan.tools.items()
    ]
    more = beside(context, plan, Path(folder))
    return [LogInfo(msg=f"Map: {plan.map_file}"), *nodes, *tools, *more]


def _given(context: LaunchContext, robot: str) -> dict[str, str]:
    """Our own arguments, and whatever was typed for this launch file."""
    values = dict(context.launch_configurations)
    arguments = ROBOTS[robot].arguments
    typed = {word.partition(":=")[0] for word in context.argv} if _is_outermost(robot) else set()
    typed -= {"launch-prefix", "launch-prefix-filter"}  # How ros2 launch passes its own options.
    given = {
        name: value
        for name, value in values.items()
        if (value if name in arguments else name in typed)
    }
    if pushed := values.get("ros_namespace"):
        own = given.get("namespace", "")
        # A parent that pushes its own `namespace` argument means that one, not one below it.
        if not own.startswith("/") and own.strip("/") != pushed.strip("/"):
            given["namespace"] = f"{pushed}/{own}"
    return given


def _is_outermost(robot: str) -> bool:
    name = f"{robot}.launch.py"
    ours = (shared_folder() / "launch" / name).resolve()
    return {"catslam_ros", name} <= set(sys.argv) or any(
        word.endswith(name) and Path(word).resolve() == ours for word in sys.argv
    )
