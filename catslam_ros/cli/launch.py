"""`catslam launch`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.cli.console import require_ros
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
    require_ros()
    from catslam_ros.nodes.bringup import launcher
    from catslam_ros.nodes.bringup.plan import make_plan

    with tempfile.TemporaryDirectory(prefix="catslam") as folder:
        plan = make_plan(robot, given, Path(folder))
        typer.echo(f"Map: {plan.map_file}")
        typer.echo(f"Starting {', '.join([*plan.nodes, *plan.tools])}. Ctrl-C ends them.")
        launcher.run(plan)
