"""`catslam launch` and `catslam replay`, which start ROS nodes."""

import shlex
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.cli import options
from catslam_ros.errors import CatslamError
from catslam_ros.nodes.bringup.robots import ROBOTS

_ARGUMENTS = " ".join(f"{name}: {', '.join(robot.arguments)}." for name, robot in ROBOTS.items())


def launch(
    robot: Annotated[str, typer.Argument(metavar="ROBOT", help=f"One of {', '.join(ROBOTS)}.")],
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY:=VALUE]...", help=f"Any setting, or for {_ARGUMENTS}"),
    ] = None,
) -> None:
    """Start a robot's nodes, as `ros2 launch catslam_ros ROBOT.launch.py` does."""
    given = {}
    for argument in arguments or ():
        name, separator, value = argument.partition(":=")
        if not separator:
            raise CatslamError(f"'{argument}' is not an argument; write KEY:=VALUE")
        given[name] = value
    options.require_ros()
    from catslam_ros.nodes.bringup import launcher
    from catslam_ros.nodes.bringup.plan import make_plan

    with tempfile.TemporaryDirectory(prefix="catslam") as folder:
        plan = make_plan(robot, given, Path(folder))
        typer.echo(f"Map: {plan.map_file}")
        typer.echo(f"Starting {', '.join([*plan.nodes, *plan.tools])}. Ctrl-C ends them.")
        launcher.run(plan)


def replay(
    path: options.Input,
    odometry: options.OdometryFile = None,
    imu: options.ImuFile = None,
    gnss: options.GnssFile = None,
    rate: Annotated[float, typer.Option(min=0.001, help="Speed, relative to real time.")] = 1.0,
    namespace: Annotated[str, typer.Option(metavar="NAME", help="Of the topics.")] = "",
    namespace_tf: Annotated[
        bool, typer.Option("--namespace-tf", help="Keep TF in the namespace too.")
    ] = False,
    wait: Annotated[bool, typer.Option("--wait", help="Begin once our nodes are active.")] = False,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
) -> None:
    """Publish a recording on ROS topics, with /clock."""
    from catslam_ros.sources.recording import open_recording

    config = options.load_config(config_file, settings, None)
    recording = open_recording(path, odometry, config, imu, gnss)
    options.require_ros()
    from catslam_ros.nodes.base.processes import node_names
    from catslam_ros.nodes.replay import player

    given = {
        "input": path,
        "odometry": odometry,
        "imu": imu,
        "gnss": gnss,
        "params_file": config_file,
    }
    given_too = [setting.replace("=", ":=", 1) for setting in settings or ()]
    given_too += [f"namespace:={namespace}"] if namespace.strip("/") else []
    given_too += ["namespace_tf:=true"] * namespace_tf
    words = [*(f"{name}:={value}" for name, value in given.items() if value), *given_too]
    if not wait:
        typer.echo(f"These nodes listen: catslam launch bag replay:=false {shlex.join(words)}")
    source = {"odometry.source": recording.odometry_source(config.odometry.source)}
    awaited = node_names(config.updated(player.topic_settings(recording) | source)) if wait else []
    played = player.replay(recording, rate, namespace, awaited, namespace_tf)
    frames = options.with_progress(played, len(recording), "Replaying")
    typer.echo(f"Published {sum(1 for _ in frames)} frames")
