"""`catslam run`, and `simulate` and `demo`, which make a recording for it."""

import gc
import json
import logging
import os
import shlex
import tempfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
import yaml

from catslam_ros.cli import options
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import drafted_folder, write_text
from catslam_ros.records.findings import Findings, collected
from catslam_ros.runtime.timing import Costs, summarise

if TYPE_CHECKING:
    from catslam_ros.records.events import Event
    from catslam_ros.records.stages import Acknowledgement, ProcessedFrame
    from catslam_ros.simulation.drive import Drive
    from catslam_ros.sources.recording import Recording

log = logging.getLogger(__name__)

TRUTH_FILE = "truth.tum"
MAX_RENDERERS = 4


def run(
    path: options.Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")],
    ros: Annotated[bool, typer.Option("--ros", help="Go through the ROS nodes.")] = False,
    odometry: options.OdometryFile = None,
    imu: options.ImuFile = None,
    gnss: options.GnssFile = None,
    map_file: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="Continue a copy of this map.")
    ] = None,
    localize: Annotated[
        bool, typer.Option("--localize", help="Find the robot in that map, and add nothing to it.")
    ] = False,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
) -> None:
    """Find the loops in a recording, and straighten its trajectory."""
    from catslam_ros.sources.recording import open_recording
    from catslam_ros.storage.results import MAP_FILE
    from catslam_ros.storage.run_folder import RESULT_FILES, check_folder

    config = options.load_config(config_file, settings, seed)
    config = config.updated({"localize": localize or config.localize})
    if config.backend == "landmarks":
        from catslam_ros.pipeline.landmark_slam import check_new_map

        check_new_map(config, map_file)
    if config.localize and map_file is None:
        raise CatslamError("there is no map to localise in; give one with --map FILE")
    if config.ros.map_file:
        log.warning("ignored ros.map_file, which is for the nodes; continue a map with --map FILE")
    check_folder(out)
    with collected() as findings:
        recording = open_recording(path, odometry, config, imu, gnss)
    if recording.kind == "bag" and not (imu or config.ros.imu) and recording.sensors.imus:
        names = " and ".join(device.name for device in recording.sensors.imus)
        typer.echo(f"Using the IMU on {names}; ros.imu chooses another, or none")
    if not (gnss or config.ros.gnss) and (receivers := recording.sensors.receivers):
        typer.echo(f"Using the fixes on {receivers[0].name}; ros.gnss chooses others, or none")
    own_files = [file for file in (odometry, imu, gnss, config_file) if file]
    if out.exists() and out.samefile(path) and not (out / MAP_FILE).exists():
        own_files += [out / name for name in RESULT_FILES]
    process(recording, config, out, ros, path.resolve().name, map_file, own_files, findings)


def process(
    recording: "Recording",
    config: Config,
    out: Path,
    ros: bool,
    title: str,
    map_file: Path | None = None,
    own_files: Sequence[Path] = (),
    findings: Findings | None = None,
) -> None:
    """Any of the user's `own_files` that a result replaces is kept under another name.

    `findings` are those of opening the recording.
    """
    from catslam_ros.offline import playback, products
    from catslam_ros.runtime.resources import use_one_thread
    from catslam_ros.sensors import masking
    from catslam_ros.storage.run_folder import RunFolder
    from catslam_ros.storage.vocabulary_file import vocabulary_for

    use_one_thread()
    gc.freeze()  # Or each full collection, and the exit, walks all that was imported.
    config = playback.resolve(config, recording)
    vocabulary = vocabulary_for(config.words.vocabulary, bool(recording.rig))
    masking.given_masks(config.mask_images, recording.sensors)  # Before a large map is copied.
    if ros:
        options.require_ros()
    folder = RunFolder(out, own_files)
    with folder.mapping(map_file, vocabulary.identity) as map_path:
        done: Generator[Acknowledgement | ProcessedFrame, None, None]
        if ros:
            from catslam_ros.nodes.replay import lockstep

            done = lockstep.run(recording, config, map_path)
        else:
            done = playback.run(recording, config, vocabulary, map_path)
        with collected(findings) as findings, closing(done):
            each = (item.costs for item in done)
            costs = list(options.with_progress(each, len(recording), "Closing loops"))
        if not config.localize:
            products.store_grid(map_path, config)
        with folder.results() as drafts:
            outcome = _write_results(drafts, map_path, recording, config, costs, findings, title)
    typer.echo(outcome)
    typer.echo(f"Report: {(out / 'report.html').resolve()}")


def _write_results(
    drafts: dict[str, Path],
    map_path: Path,
    recording: "Recording",
    config: Config,
    costs: list[Costs],
    findings: Findings,
    title: str,
) -> str:
    from catslam_ros.evaluation.report import write_report
    from catslam_ros.odometry.sources import source_of
    from catslam_ros.offline import on_earth
    from catslam_ros.records.refusals import summary_lines
    from catslam_ros.storage import results
    from catslam_ros.storage.drive_log import RunReader

    has_wheels = source_of(config).has_own_node and len(recording.segments) == 1
    wheels = recording.odometry if has_wheels else None
    with closing(RunReader(map_path)) as saved:
        refused = results.refusal_counts(saved)
        summary = {
            "frames": len(costs),
            "keyframes": len(saved.stamps_ns) - saved.first,
            "closures": len(saved.closures()),
            "not_accepted": refused,
            "skipped": recording.skipped,
            "faults": {key: fault.text for key, fault in findings.faults.items()},
            "stages": summarise(costs),
        }
        write_text(drafts["config.yaml"], yaml.safe_dump(config.model_dump(), sort_keys=False))
        write_text(drafts["summary.json"], json.dumps(summary, indent=2) + "\n")
        results.write_loops(drafts["loops.csv"], saved, recording.own_stamps_ns)
        write_report(drafts["report.html"], saved, summary, title, wheels)
        if saved.metric:
            files = drafts["trajectory.tum"], drafts["odometry.tum"]
            results.write_trajectories(*files, saved, recording.own_stamps_ns)
            on_earth.write_trajectory(
                drafts["trajectory_wgs84.csv"], saved, recording.own_stamps_ns
            )
            if note := results.unjoined_note(saved):
                log.warning(note)
        lack = "" if saved.metric else " (no trajectory: there was no --odometry)"
    counts = "{frames} frames, {keyframes} keyframes, {closures} closures".format(**summary)
    return "\n  ".join([counts + lack, *summary_lines(refused)])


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

    options.require_ros()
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
            write_bag(draft, drive.sensors, _events(drive))
        else:
            write_rig_folder(draft, drive.sensors, _events(drive))
        write_tum(draft / TRUTH_FILE, drive.stamps_ns, drive.truth)
    return len(drive)


def _events(drive: "Drive") -> Iterator["Event"]:
    """Rendered on several cores, with a progress bar that counts frames."""
    from catslam_ros.records.events import Frame

    events = drive.events(min(os.cpu_count() or 1, MAX_RENDERERS))
    for _ in options.with_progress(range(len(drive)), len(drive), "Simulating"):
        for event in events:
            yield event
            if isinstance(event, Frame):
                break
    yield from events
