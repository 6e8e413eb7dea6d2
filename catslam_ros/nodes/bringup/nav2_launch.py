"""Our nodes beside Nav2's navigation_launch.py. They take the place of AMCL and the map server."""

from pathlib import Path

import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription, LogInfo
from launch_ros.actions import PushRosNamespace, SetRemap

from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import user_path
from catslam_ros.nodes.base import topics
from catslam_ros.nodes.bringup.launch_description import launch_description
from catslam_ros.nodes.bringup.nav2_parameters import Nav2Robot, fit_defaults, read_parameters
from catslam_ros.nodes.bringup.plan import Plan
from catslam_ros.nodes.bringup.robots import COMMON

# mypy takes our own launch/ folder for this package.
from launch import LaunchContext, LaunchDescription  # type: ignore[attr-defined]


def nav2_launch_description() -> LaunchDescription:
    """It takes the arguments of generic.launch.py, and `nav2_params`."""
    declared = [
        DeclareLaunchArgument(
            "nav2_params",
            default_value="",
            description="Nav2's parameters. Empty fits Nav2's defaults to the other arguments.",
        ),
        DeclareLaunchArgument(
            "namespace_tf", default_value="true", description=COMMON["namespace_tf"].meaning
        ),
    ]
    return LaunchDescription([GroupAction([*declared, launch_description("generic", _navigation)])])


def _navigation(context: LaunchContext, plan: Plan, folder: Path) -> list[object]:
    try:
        nav2 = Path(get_package_share_directory("nav2_bringup"))
    except PackageNotFoundError:
        raise CatslamError(
            "Nav2 is not installed; run `sudo apt install ros-$ROS_DISTRO-nav2-bringup`"
        ) from None
    robot = Nav2Robot.from_plan(plan)
    file = folder / "nav2_params.yaml"
    notes = [f"Nav2's parameters: {file}"]
    if own := context.launch_configurations["nav2_params"]:
        parameters = read_parameters(user_path(own), robot)
    else:
        parameters = fit_defaults(read_parameters(nav2 / "params/nav2_params.yaml", robot), robot)
        if robot.has_grid and not robot.has_laser:
            notes.append("With no laser, Nav2 avoids only what the grid shows.")
    if not robot.has_grid:
        advice = "give ros.scans, ros.clouds, ros.stereo or depth"
        notes.append(f"Nothing draws the grid that Nav2 plans on; {advice}.")
    file.write_text(yaml.safe_dump(parameters, sort_keys=False), "utf-8")

    # navigation_launch.py nests the parameters under `namespace`, but does not move the nodes.
    actions = [PushRosNamespace(robot.namespace)]
    if topics.TF_IN_NAMESPACE[0] not in plan.ros_arguments:
        # It always moves TF into the namespace. These rules come before its own, and so win.
        actions += [SetRemap(topic, topic) for topic in (topics.TF, topics.TF_STATIC)]
    arguments = {
        "namespace": robot.namespace.strip("/"),
        "params_file": str(file),
        "use_sim_time": str(robot.use_sim_time).lower(),
    }
    navigation = IncludeLaunchDescription(
        str(nav2 / "launch" / "navigation_launch.py"), launch_arguments=arguments.items()
    )
    return [*(LogInfo(msg=note) for note in notes), GroupAction([*actions, navigation])]
