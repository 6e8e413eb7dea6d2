"""From a robot and its arguments to the processes to start. Both launchers read the result."""

import math
import os
import re
import shutil
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from catslam_ros.arrays import Array
from catslam_ros.config import NO_CAMERA, Config, flatten, split_list
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import user_path
from catslam_ros.formats.yaml_files import read_yaml
from catslam_ros.nodes.base import parameters, topics
from catslam_ros.nodes.base.processes import node_names, ros_parameters
from catslam_ros.nodes.bringup.robots import ROBOTS, shared_folder
from catslam_ros.nodes.bringup.rviz_view import rviz_config
from catslam_ros.odometry.sources import source_of
from catslam_ros.sensors.topic_names import image_topics

_ALL_NODES = "/**"
_PARAMETERS = "ros__parameters"
_NO_SCAN = "none"
_SHORT_FOR = {"map": "ros.map_file", "odom": "ros.odometry_topic"}


@dataclass(frozen=True)
class Graph:
    """The node graph to launch for a robot, with its settings."""

    config: Config
    nodes: list[str]
    """Ours, which are started again if they die."""
    ros_arguments: list[str]
    """For each of the nodes."""
    tools: dict[str, list[str]] = field(default_factory=dict)
    """Commands that run once, by name."""


def describe(robot: str, given: Mapping[str, str], folder: Path) -> Graph:
    """`given` holds arguments and settings. `folder` takes the files that the processes read."""
    arguments = _arguments(robot, given)
    config, for_ros, sections = _configure(robot, given, arguments["params_file"])
    namespace = _ros_name("namespace", "/" + arguments["namespace"].strip("/"))
    sim_time = _flag(arguments, "use_sim_time")
    if "use_sim_time" in given or "use_sim_time" not in for_ros:
        for_ros["use_sim_time"] = sim_time
    tools = {}
    route = None
    own_tf = _flag(arguments, "namespace_tf")
    if robot == "bag":
        config, command, route = _replay(config, arguments, folder)
        if _flag(arguments, "replay"):
            tools["replay"] = [*command, "--namespace", namespace, *["--namespace-tf"] * own_tf]
    if _flag(arguments, "mirror") and not config.mirror.camera:
        if not config.ros.camera_names:
            raise CatslamError("a mirror needs a camera; add image:=TOPIC, or leave out mirror:=")
        config = config.updated({"mirror.camera": config.ros.cameras[0]})
    shared_remaps = [f"__ns:={namespace}", *topics.TF_IN_NAMESPACE * own_tf]
    remaps = [*shared_remaps, *_camera_info_remap(config, arguments)]
    nodes = list(ROBOTS[robot].drivers) if _flag(arguments, "drivers") else []
    if robot != "bag":
        wanted = "static_tf" not in arguments or _flag(arguments, "static_tf")
        if wanted and any(values for _, values in config.static_tf):
            nodes.append("static_tf")
        if config.mirror.camera:
            nodes.append("mirror_unwrapper")
            config = config.updated({"ros.cameras": [topics.PANORAMA]})
    config = config.updated({"ros.map_file": str(_map_file(config, robot, namespace))})
    if _flag(arguments, "rviz"):
        view = _write(folder / "catslam.rviz", rviz_config(config, route))
        tools["rviz2"] = _rviz(view, shared_remaps, for_ros["use_sim_time"])
    values = ros_parameters(config) | for_ros
    file = _write(folder / "parameters.yaml", {_ALL_NODES: {_PARAMETERS: values}} | sections)
    ros_arguments = ["--params-file", file, *_remapping(remaps)]
    return Graph(config, nodes + node_names(config), ros_arguments, tools)


def _arguments(robot: str, given: Mapping[str, str]) -> dict[str, str]:
    if robot not in ROBOTS:
        raise CatslamError(f"there is no robot '{robot}'; choose one of {', '.join(ROBOTS)}")
    known = ROBOTS[robot].arguments
    for name in given.keys() - (names := [*known, *Config().flat()]):
        nearest = get_close_matches(name, names, n=1, cutoff=0)[0]
        raise CatslamError(f"{robot} has no argument '{name}'; did you mean '{nearest}'?")
    return {name: given.get(name, argument.default) for name, argument in known.items()}


def _flag(arguments: Mapping[str, str], name: str) -> bool:
    value = arguments.get(name, "false")
    if value.lower() not in ("true", "false", "1", "0"):
        raise CatslamError(f"{name} cannot be '{value}'; write {name}:=true or {name}:=false")
    return value.lower() in ("true", "1")


def _ros_name(argument: str, name: str) -> str:
    if not re.fullmatch(r"/|/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", name, re.ASCII):
        raise CatslamError(
            f"{argument} '{name}' is not a ROS name; use letters, digits, _ and /, "
            "and begin no part with a digit"
        )
    return name


def _configure(
    robot: str, given: Mapping[str, str], params_file: str
) -> tuple[Config, dict[str, Any], dict[str, Any]]:
    """The settings, ROS's own parameters, and the file's sections for single nodes."""
    config = Config()
    own = shared_folder() / "config" / f"{robot}.yaml"
    if own.exists():
        config = config.updated(read_yaml(own)[_ALL_NODES][_PARAMETERS])
    content = read_yaml(user_path(params_file)) if params_file else {}
    is_for_ros = any(_PARAMETERS in name for name in flatten(content))
    shared = flatten(content.pop(_ALL_NODES, {}) or {} if is_for_ros else content)
    shared = {name.removeprefix(f"{_PARAMETERS}."): value for name, value in shared.items()}
    for_ros = {n: shared.pop(n) for n in list(shared) if n.startswith(parameters.BUILT_IN)}
    try:
        config = config.updated(shared)
    except CatslamError as error:
        raise CatslamError(f"{params_file}: {error}") from None
    settings = config.flat()
    changes: dict[str, Any] = {}
    for name, value in given.items():
        if isinstance(settings.get(name), list):
            changes[name] = split_list(value)
        elif name == "image" and value:
            changes["ros.cameras"] = [_ros_name(name, value)]
        elif name == "scan" and value:
            scans = [] if value == _NO_SCAN else split_list(value)
            changes["ros.scans"] = [_ros_name(name, topic) for topic in scans]
        elif name == "lidar" and value:
            changes["ros.clouds"] = [_ros_name(name, topic) for topic in split_list(value)]
        elif name in ("imu", "gnss") and value and robot != "bag":  # A bag's is a file.
            changes[f"ros.{name}"] = [_ros_name(name, topic) for topic in split_list(value)]
        elif name == "depth" and value:
            changes["ros.depth"] = ",".join(_ros_name(name, topic) for topic in split_list(value))
        elif name in settings or (name in _SHORT_FOR and value):
            changes[_SHORT_FOR.get(name, name)] = value
    config = config.updated(changes)
    if robot != "bag":  # A recording has sensors of its own.
        config = _for_sensors(config, has_lidar=bool(given.get("lidar")))
    # A robot that is known to have wheels publishes odom -> base itself.
    has_wheels = robot == "pioneer" or bool(given.get("odom"))
    has_two = config.ros.has_depth or source_of(config).needs_scans
    if has_two and has_wheels and "ros.wheels" not in changes | shared:
        config = config.updated({"ros.wheels": True})
    if not config.ros.cameras:
        raise CatslamError(f"ros.cameras is empty; name at least one camera, or {NO_CAMERA}")
    return config, for_ros, content if is_for_ros else {}


def _for_sensors(config: Config, has_lidar: bool) -> Config:
    """Let a laser steer, unless the settings say otherwise. A bare cloud may be a camera's."""
    ros = config.ros
    if ros.cameras and not (ros.has_camera or ros.scans or ros.clouds or ros.gnss_topics):
        raise CatslamError("there is no camera and no laser; add image:=TOPIC or scan:=TOPIC")
    if config.odometry.source == "auto" and (ros.scans or has_lidar) and config.backend == "graph":
        config = config.updated({"odometry.source": "lidar" if has_lidar else "laser"})
    source = source_of(config)
    if source.needs_lidar and not ros.clouds:
        raise CatslamError("odometry.source is lidar, and there is no lidar; add lidar:=TOPIC")
    if source.needs_scans and not (ros.scans or ros.clouds):
        raise CatslamError("odometry.source is laser, and there is no laser; add scan:=TOPIC")
    if ros.cameras and not (ros.has_camera or source.is_metric):
        raise CatslamError(
            f"odometry.source cannot be {config.odometry.source} with no camera; leave it as auto"
        )
    return config


def _camera_info_remap(config: Config, arguments: Mapping[str, str]) -> list[str]:
    if not (info := arguments.get("camera_info")):
        return []
    parent, slash, _ = (
        (arguments["image"] or _image_topic(config)).removesuffix("/compressed").rpartition("/")
    )
    return [f"{parent}{slash}camera_info:={_ros_name('camera_info', info)}"]


def _image_topic(config: Config) -> str:
    return image_topics(config.ros.cameras[0])[0][0].removesuffix("/compressed")


def _replay(
    config: Config, arguments: Mapping[str, str], folder: Path
) -> tuple[Config, list[str], Array | None]:
    """The nodes' settings for the recording, the command to play it, and its route if known."""
    from catslam_ros.nodes.replay.player import topic_settings  # Slow, and only a bag needs them.
    from catslam_ros.offline.playback import resolve
    from catslam_ros.sources.recording import open_recording

    if not arguments["input"]:
        raise CatslamError("there is nothing to replay; add input:=PATH")
    try:
        rate = float(arguments["rate"])
    except ValueError:
        rate = math.nan
    if not 0.001 <= rate < math.inf:
        raise CatslamError(f"rate cannot be '{arguments['rate']}'; give a number from 0.001 up")
    path = user_path(arguments["input"]).absolute()
    odometry = user_path(arguments["odometry"]) if arguments["odometry"] else None
    imu = user_path(arguments["imu"]) if arguments["imu"] else None
    gnss = user_path(arguments["gnss"]) if arguments["gnss"] else None
    recording = open_recording(path, odometry, config, imu, gnss)
    start = "import sys; from catslam_ros.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", start, "replay", str(path), "--wait", "--rate", str(rate)]
    command += ["--config", _write(folder / "replay.yaml", config.model_dump())]
    command += ["--odometry", str(odometry)] if odometry else []
    command += ["--imu", str(imu)] if imu else []
    command += ["--gnss", str(gnss)] if gnss else []
    heard = {
        "odometry.source": resolve(config, recording).odometry.source,
        "ros.odometry_topic": topics.ODOMETRY,
    }
    track = recording.odometry
    route = np.array([values[:3] for _, values in track.samples()]) if track else None
    return config.updated(heard | topic_settings(recording)), command, route


def _rviz(view: str, remaps: list[str], sim: bool) -> list[str]:
    if not (program := shutil.which("rviz2")):
        raise CatslamError("rviz2 is not installed; install it, or leave out rviz:=true")
    sim_time = f"use_sim_time:={str(sim).lower()}"
    return [program, "-d", view, "--ros-args", *_remapping(remaps), "-p", sim_time]


def _remapping(rules: list[str]) -> list[str]:
    return [word for rule in rules for word in ("-r", rule)]


def _map_file(config: Config, robot: str, namespace: str) -> Path:
    """Always a named file, so that pose_graph finds its map again after a crash."""
    if config.ros.map_file:
        path = user_path(config.ros.map_file).absolute()
    elif config.localize:
        raise CatslamError("there is no map to localise in; add map:=FILE")
    else:
        home = user_path(os.environ.get("ROS_HOME") or "~/.ros").absolute()
        name = f"{time.strftime('%Y-%m-%d-%H%M%S')}-{robot}{namespace.rstrip('/')}"
        path = home / "catslam" / f"{name.replace('/', '-')}.catslam"
    if (config.localize or path.exists()) and not path.is_file():
        raise CatslamError(f"{path} is not a map file; check map:=")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _write(path: Path, content: dict[str, Any]) -> str:
    path.write_text(yaml.safe_dump(content, sort_keys=False), "utf-8")
    return str(path)
