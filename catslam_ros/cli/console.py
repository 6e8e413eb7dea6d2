"""Progress, on standard error."""

from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from catslam_ros.errors import CatslamError

Item = TypeVar("Item")


def with_progress(items: Iterable[Item], total: int, doing: str) -> Iterator[Item]:
    """A bar, on a terminal. Logs and pipes get none."""
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    shown = console.is_terminal
    with Progress(*columns, console=console, disable=not shown, transient=True) as progress:
        yield from progress.track(items, total=total, description=doing)


def require_ros() -> None:
    missing = [name for name in ("rclpy", "tf2_msgs", "catslam_ros.msg") if not find_spec(name)]
    if missing:
        raise CatslamError(
            f"this needs ROS 2, and {missing[0]} is not here; start the command with ./run, "
            "or source a workspace in which catslam_ros is built"
        )
