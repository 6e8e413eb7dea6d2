"""`catslam simulate` and `catslam demo`."""

import os
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from catslam_ros.cli.options import require_ros, with_progress
from catslam_ros.cli.run import process
from catslam_ros.config import Config
from catslam_ros.formats.drafts import drafted_folder

if TYPE_CHECKING:
    from catslam_ros.records.events import Event
    from catslam_ros.simulation.drive import Drive

TRUTH_FILE = "truth.tum"
MAX_RENDERERS = 4


def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the recording.")],
    scenario: Annotated[
        str, typer.Argument(help="demo, segway, town, night, indoor, turtlebot, campus or suburb.")
    ] = "demo",
    seed: Annotated[int, typer.Option(metavar="N", help="Varies the world and the drive.")] = 0,
    bag: Annotated[bool, typer.Option("--bag", help="Write a ROS 2 bag (mcap).")] = False,
) -> None:
    """Record a simulated robot, with its odometry and its true path."""
    frames = _record(scenario, seed, out, bag)
    typer.echo(f"Wrote {frames} simulated frames. Next:")
    odometry = [] if bag else ["--odometry", str(out / "odometry.tum")]
    typer.echo(f"  catslam run {shlex.join([str(out), *odometry])} --out out")


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("out/demo"),
) -> None:
    """Drive a simulated robot through the ROS nodes, and write a report."""
    from catslam_ros.sources.recording import open_recording
    from catslam_ros.storage.run_folder import check_folder

    require_ros()
    check_folder(out)  # Now, so that a bad folder is named before rendering.
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "demo")
        _record("demo", 0, folder)
        recording = open_recording(folder, folder / "odometry.tum")
        process(recording, Config(), out, ros=True, title="Simulated demo")


def _record(scenario: str, seed: int, out: Path, bag: bool = False) -> int:
    from catslam_ros.formats.tum import write_tum
    from catslam_ros.simulation import scenarios
    from catslam_ros.sources.bag.writer import METADATA_FILE, write_bag
    from catslam_ros.sources.datasets.rig_folder import RIG_FILE
    from catslam_ros.sources.datasets.rig_writer import write_rig_folder

    drive = scenarios.simulate(scenario, seed)
    with drafted_folder(out, METADATA_FILE if bag else RIG_FILE) as draft:
        if bag:
            mounts = {laser.name: laser.mount for laser in drive.lasers}
            write_bag(draft, drive.sensors, mounts, _events(drive))
        else:
            write_rig_folder(draft, drive.sensors, _events(drive))
        write_tum(draft / TRUTH_FILE, drive.stamps_ns, drive.truth)
    return len(drive)


def _events(drive: "Drive") -> Iterator["Event"]:
    """Rendered on several cores, with a progress bar that counts frames."""
    from catslam_ros.records.events import Frame

    events = drive.events(min(os.cpu_count() or 1, MAX_RENDERERS))
    for _ in with_progress(range(len(drive)), len(drive), "Simulating"):
        for event in events:
            yield event
            if isinstance(event, Frame):
                break
    yield from events
