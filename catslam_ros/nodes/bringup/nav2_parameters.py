"""Nav2's parameters, fitted to the robot that our nodes were started for.

Nav2's defaults describe a TurtleBot with a laser on /scan and no namespace. `ros2 launch` imports
this file, so it uses none of the libraries that `catslam setup` installs.
"""

import posixpath
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import topics
from catslam_ros.nodes.bringup.plan import Plan

MIN_OBSTACLE_HEIGHT_M = 0.15
"""A cloud's lower points are the floor."""
TRANSFORM_WAIT_S = 86_400.0
"""There is no map -> odom until the robot is placed, and after this long Nav2 gives up for good."""
_PARAMETERS = "ros__parameters"
_ZONE_SWITCHES = "KEEPOUT_ZONE_ENABLED", "SPEED_ZONE_ENABLED"


@dataclass(frozen=True)
class Nav2Robot:
    """What Nav2 must know of our nodes' settings. The namespace and the topics are absolute."""

    namespace: str
    base_frame: str
    map_frame: str
    odometry: str
    scans: list[str]
    clouds: list[str]
    has_grid: bool
    use_sim_time: bool

    @classmethod
    def from_plan(cls, plan: Plan) -> "Nav2Robot":
        words = plan.ros_arguments
        file = Path(words[words.index("--params-file") + 1])
        settings = yaml.safe_load(file.read_text("utf-8"))["/**"][_PARAMETERS]
        namespace = next(w.removeprefix("__ns:=") for w in words if w.startswith("__ns:="))
        odometry = settings["ros.odometry_topic"]
        if "stereo_odometry" in plan.nodes and not settings["ros.wheels"]:
            odometry = topics.VISUAL_ODOMETRY
        elif "odometry" in plan.nodes and (odometry == topics.TF or not settings["ros.wheels"]):
            odometry = topics.FUSED_ODOMETRY  # It is there with wheels and without.
        elif odometry == topics.TF:
            odometry = topics.ODOMETRY
        return cls(
            namespace=namespace,
            base_frame=settings["ros.base_frame"].lstrip("/") or "base_link",
            map_frame=settings["ros.map_frame"],
            odometry=posixpath.join(namespace, odometry),
            scans=[posixpath.join(namespace, name) for name in settings.get("ros.scans", [])],
            clouds=[posixpath.join(namespace, name) for name in settings.get("ros.clouds", [])],
            has_grid="mapper" in plan.nodes,
            use_sim_time=settings["use_sim_time"],
        )

    @property
    def has_laser(self) -> bool:
        return bool(self.scans or self.clouds)


def read_parameters(path: Path, robot: Nav2Robot) -> dict[str, Any]:
    """A file of Nav2's parameters, with the placeholders that only its bringup_launch.py fills."""
    try:
        content = yaml.safe_load(path.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is not YAML"
        raise CatslamError(f"cannot read {path}: {reason}; check nav2_params:=") from None
    if not isinstance(content, dict):
        raise CatslamError(f"{path} holds no parameters; check nav2_params:=")

    def fill(_: str, value: str) -> str | bool:
        if value in _ZONE_SWITCHES:  # Kilted's. Nothing here serves the zones' masks.
            return False
        return value.replace("<robot_namespace>", robot.namespace.rstrip("/"))

    return dict(_with_strings_changed(content, fill))


def fit_defaults(defaults: dict[str, Any], robot: Nav2Robot) -> dict[str, Any]:
    """Nav2's own nav2_params.yaml of Humble, Jazzy or Kilted, for this robot."""
    steers_by_grid = robot.has_grid and not robot.has_laser
    frames = {"base_link": robot.base_frame, "base_footprint": robot.base_frame}
    frames["map"] = robot.map_frame
    if steers_by_grid:
        # Humble's static layer updates the wrong cells of a costmap that is not in the map's frame.
        # Whatever checks poses against the local costmap must then use that frame too.
        frames["odom"] = robot.map_frame

    def rename(key: str, value: str) -> str:
        if key.endswith(("frame", "frame_id")) and key != "odom_frame_id":
            return frames.get(value, value)
        if key.endswith("topic") and value.startswith("/"):
            return robot.namespace.rstrip("/") + value
        return value

    fitted: dict[str, Any] = _with_strings_changed(defaults, rename)
    for node, values in _implicit_parameters(robot).items():
        if node in fitted:
            fitted[node][_PARAMETERS] |= values
    for name in "local_costmap", "global_costmap":
        costmap = fitted[name][name][_PARAMETERS]
        costmap["initial_transform_timeout"] = TRANSFORM_WAIT_S
        if steers_by_grid and "static_layer" not in costmap["plugins"]:
            costmap["plugins"].insert(0, "static_layer")
            costmap["static_layer"] = {"plugin": "nav2_costmap_2d::StaticLayer"}
        for layer in costmap["plugins"]:
            if robot.has_laser and "observation_sources" in costmap[layer]:
                _fit_layer(costmap[layer], robot)
    if "collision_monitor" in fitted:  # Humble starts none.
        _fit_monitor(fitted["collision_monitor"][_PARAMETERS], robot)
    return fitted


def _implicit_parameters(robot: Nav2Robot) -> dict[str, dict[str, str]]:
    """Those that the file may leave to the defaults in Nav2's code."""
    odometry = {"odom_topic": robot.odometry}
    return {
        "bt_navigator": odometry,
        "controller_server": odometry,
        "velocity_smoother": odometry,
        "docking_server": odometry,
        "smoother_server": {"robot_base_frame": robot.base_frame},
        "waypoint_follower": {"global_frame_id": robot.map_frame},
        "route_server": {
            "base_frame": robot.base_frame,
            "route_frame": robot.map_frame,
            "global_frame": robot.map_frame,
        },
    }


def _fit_layer(layer: dict[str, Any], robot: Nav2Robot) -> None:
    as_cloud = {"data_type": "PointCloud2", "min_obstacle_height": MIN_OBSTACLE_HEIGHT_M}
    layer["observation_sources"] = " ".join(_replace_sources(layer, robot, as_cloud))
    if robot.clouds and "z_voxels" in layer:  # What is above the voxels is not marked.
        layer["z_resolution"] = layer["max_obstacle_height"] / layer["z_voxels"]


def _fit_monitor(monitor: dict[str, Any], robot: Nav2Robot) -> None:
    if robot.has_laser:
        as_cloud = {"type": "pointcloud", "min_height": MIN_OBSTACLE_HEIGHT_M}
        monitor["observation_sources"] = _replace_sources(monitor, robot, as_cloud)
    else:
        # A silent source stops the robot unless this is 0. The source stays, since the robot may
        # have a laser that our nodes were not given.
        monitor["source_timeout"] = 0.0


def _replace_sources(owner: dict[str, Any], robot: Nav2Robot, as_cloud: dict) -> list[str]:
    """Puts a copy of the source `scan` in its place for each laser, and returns their names."""
    scan = owner.pop("scan")
    sources = {f"scan_{i}": scan | {"topic": topic} for i, topic in enumerate(robot.scans)}
    for i, topic in enumerate(robot.clouds):
        sources[f"cloud_{i}"] = scan | as_cloud | {"topic": topic}
    owner |= sources
    return list(sources)


def _with_strings_changed(value: Any, change: Callable[[str, str], object], key: str = "") -> Any:
    """A copy that shares no part, since ROS cannot read the YAML aliases that sharing makes."""
    if isinstance(value, dict):
        return {k: _with_strings_changed(v, change, str(k)) for k, v in value.items()}
    if isinstance(value, list):
        return [_with_strings_changed(item, change, key) for item in value]
    return change(key, value) if isinstance(value, str) else value
