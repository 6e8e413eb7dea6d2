"""What several commands share: arguments, settings, checks and the progress bar."""

import logging
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from catslam_ros.config import Config, flatten, split_list
from catslam_ros.errors import CatslamError

log = logging.getLogger(__name__)

Item = TypeVar("Item")
_ALL_NODES = "/**"
_ROS_ONLY = ("use_sim_time", "qos_overrides.")

Input = Annotated[
    Path,
    typer.Argument(metavar="INPUT", help="A recording; its kind is detected.", show_default=False),
]
OdometryFile = Annotated[
    Path | None,
    typer.Option("--odometry", metavar="FILE.tum", help="Poses of the base, on the frames' clock."),
]
ImuFile = Annotated[
    Path | None,
    typer.Option("--imu", metavar="FILE.csv", help="An IMU's samples, in EuRoC's columns."),
]
GnssFile = Annotated[
    Path | None,
    typer.Option("--gnss", metavar="FILE.csv", help="Fixes: time, latitude, longitude, altitude."),
]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="Settings, in YAML.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting.")
]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Seed of every random choice.")]


def apply_settings(config: Config, settings: Iterable[str] | None) -> Config:
    for setting in settings or ():
        name, equals, value = (part.strip() for part in setting.partition("="))
        if not equals:
            raise CatslamError(f"--set {setting} has no value; write KEY=VALUE")
        is_list = isinstance(config.flat().get(name), list)
        config = config.updated({name: split_list(value) if is_list else value})
    return config


def load_config(file: Path | None, settings: Iterable[str] | None, seed: int | None) -> Config:
    """The defaults, then the file, then `--set`, then `--seed`."""
    from catslam_ros.formats.yaml_files import read_yaml

    config = Config()
    if file:
        content = read_yaml(file)
        if isinstance(content.get(_ALL_NODES), dict):
            content = _ros_parameters(content, file)
        try:
            config = config.updated(content)
        except CatslamError as error:
            raise CatslamError(f"{file}: {error}") from None
    config = apply_settings(config, settings)
    return config if seed is None else config.updated({"seed": seed})


def _ros_parameters(content: dict[str, Any], file: Path) -> dict[str, Any]:
    """The settings that a ROS parameter file gives to all nodes."""
    shared = content[_ALL_NODES]
    parameters = shared.get("ros__parameters", shared) or {}
    beside = [*content, *shared] if "ros__parameters" in shared else content
    if not isinstance(parameters, dict):
        raise CatslamError(f"{file}: ros__parameters is not a mapping; write 'name: value' in it")
    if others := [str(key) for key in beside if key not in (_ALL_NODES, "ros__parameters")]:
        log.warning(
            "%s: ignored %s; only ros__parameters under %s is read",
            *(file, ", ".join(others), _ALL_NODES),
        )
    return {k: v for k, v in flatten(parameters).items() if not k.startswith(_ROS_ONLY)}


def with_progress(items: Iterable[Item], total: int, doing: str) -> Iterator[Item]:
    """Show a progress bar on standard error, if that is a terminal."""
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    shown = console.is_terminal
    with Progress(*columns, console=console, disable=not shown, transient=True) as progress:
        yield from progress.track(items, total=total, description=doing)


def check_new(path: Path) -> None:
    if path.exists():
        raise CatslamError(f"{path} exists; choose a new name")


def check_suffix(path: Path | None, *suffixes: str) -> None:
    """Other tools choose a file's format by its name."""
    if path and path.suffix.lower() not in suffixes:
        raise CatslamError(
            f"{path} would be in another format than it says; end it in {suffixes[0]}"
        )


def require_ros() -> None:
    missing = [name for name in ("rclpy", "tf2_msgs", "catslam_ros.msg") if not find_spec(name)]
    if missing:
        raise CatslamError(
            f"this needs ROS 2, and {missing[0]} is not here; start the command with ./run, "
            "or source a workspace in which catslam_ros is built"
        )
