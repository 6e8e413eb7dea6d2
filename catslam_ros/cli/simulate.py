"""`catslam simulate` and `catslam demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.cli.console import require_ros, with_progress
from catslam_ros.cli.run import process
from catslam_ros.config import Config

TRUTH_FILE = "truth.tum"


def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the recording.")],
    scenario: Annotated[str, typer.Argument(help="demo, indoor, campus or suburb.")] = "demo",
    seed: Annotated[int, typer.Option(metavar="N", help="Varies the world and the drive.")] = 0,
) -> None:
    """Record a simulated robot, with its odometry and its true path."""
    frames = _record(scenario, seed, out)
    typer.echo(f"Wrote {frames} simulated frames. Next:")
    typer.echo(f"  catslam run {out} --odometry {out / 'odometry.tum'} --out out")


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("out/demo"),
) -> None:
    """Drive a simulated robot through the ROS nodes, and write a report."""
    from catslam_ros.sources.recording import open_recording

    require_ros()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _record("demo", 0, folder)
        recording = open_recording(folder, folder / "odometry.tum")
        process(recording, Config(), out, ros=True, title="Simulated demo")


def _record(scenario: str, seed: int, out: Path) -> int:
    from catslam_ros.simulation import scenarios
    from catslam_ros.sources.rig_folder import write_rig_folder
    from catslam_ros.sources.tum import write_tum

    drive = scenarios.simulate(scenario, seed)
    write_rig_folder(out, drive.rig, with_progress(drive.frames(), len(drive), "Simulating"))
    write_tum(out / TRUTH_FILE, drive.stamps_ns, drive.truth)
    return len(drive)
