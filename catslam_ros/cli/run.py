"""`catslam run`."""

import json
import logging
import shutil
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
import yaml

from catslam_ros.cli import options
from catslam_ros.cli.console import require_ros, with_progress
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.timing import Costs, summarise

if TYPE_CHECKING:
    from catslam_ros.odometry.track import OdometryTrack
    from catslam_ros.records import Acknowledgement, ProcessedFrame
    from catslam_ros.sources.recording import Recording

log = logging.getLogger(__name__)


def run(
    path: options.Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the results.")],
    ros: Annotated[bool, typer.Option("--ros", help="Go through the ROS nodes.")] = False,
    odometry: options.OdometryFile = None,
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

    config = options.load_config(config_file, settings, seed)
    config = config.updated({"localize": localize or config.localize})
    if config.backend == "landmarks":
        from catslam_ros.pipeline.landmark_back_end import check_new_map

        check_new_map(config, map_file)
    if config.localize and map_file is None:
        raise CatslamError("there is no map to localise in; give one with --map FILE")
    if config.ros.map_file:
        log.warning("ignored ros.map_file, which is for the nodes; continue a map with --map FILE")
    if out.exists() and not out.is_dir():
        raise CatslamError(f"{out} is a file; give a folder as --out")
    recording = open_recording(path, odometry, config)
    _keep_inputs(out, path, odometry)
    process(recording, config, out, ros, path.resolve().name, map_file)


def _keep_inputs(out: Path, path: Path, odometry: Path | None) -> None:
    """Results replace an earlier run's, but the user's own odometry must not be lost."""
    from catslam_ros.storage.database_files import spare_name
    from catslam_ros.storage.results import MAP_FILE, TRAJECTORY_FILES

    for file in (out / name for name in TRAJECTORY_FILES if (out / name).exists()):
        is_recorded = out.samefile(path) and not (out / MAP_FILE).exists()
        if is_recorded or (odometry and file.samefile(odometry)):
            spare = shutil.copyfile(file, spare_name(file))
            log.warning("kept %s as %s, since a result takes its name", file, spare.name)


def process(
    recording: "Recording",
    config: Config,
    out: Path,
    ros: bool,
    title: str,
    map_file: Path | None = None,
) -> None:
    from catslam_ros.pipeline import masking, offline
    from catslam_ros.storage.map_writer import start_afresh
    from catslam_ros.storage.results import MAP_FILE
    from catslam_ros.storage.vocabulary_file import read_vocabulary
    from catslam_ros.threads import use_one_thread

    use_one_thread()
    config = offline.resolve(config, recording)
    vocabulary = read_vocabulary(config.words.vocabulary)
    masking.given_masks(config.mask_images, recording.sensors)  # Before any result is replaced.
    done: Generator[Acknowledgement | ProcessedFrame, None, None]
    if ros:
        require_ros()
        from catslam_ros.nodes.replay import lockstep

        done = lockstep.run(recording, config, out / MAP_FILE)
    else:
        done = offline.run(recording, config, vocabulary, out / MAP_FILE)
    start_afresh(out / MAP_FILE, map_file, vocabulary.identity)
    out.mkdir(parents=True, exist_ok=True)
    (out / "config.yaml").write_text(yaml.safe_dump(config.model_dump(), sort_keys=False), "utf-8")
    with closing(done):
        costs = list(with_progress((item.costs for item in done), len(recording), "Closing loops"))
    has_wheels = config.odometry_source == "stereo" and len(recording.epochs) == 1
    wheels = recording.odometry if has_wheels else None
    _write_results(out, costs, title, recording.skipped, wheels)


def _write_results(
    out: Path, costs: list[Costs], title: str, skipped: list[str], wheels: "OdometryTrack | None"
) -> None:
    from catslam_ros.evaluation.report import write_report
    from catslam_ros.storage import results
    from catslam_ros.storage.drive_log import RunReader

    with closing(RunReader(out / results.MAP_FILE)) as saved:
        summary = {
            "frames": len(costs),
            "keyframes": len(saved.stamps_ns) - saved.first,
            "closures": len(saved.closures()),
            "skipped": skipped,
            "stages": summarise(costs),
        }
        (out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
        results.write_trajectories(out, saved)
        results.write_loops(out / "loops.csv", saved)
        write_report(out / "report.html", saved, summary, title, wheels)
        lack = "" if saved.metric else " (no trajectory: there was no --odometry)"
    typer.echo(
        "{frames} frames, {keyframes} keyframes, {closures} closures".format(**summary) + lack
    )
    typer.echo(f"Report: {(out / 'report.html').resolve()}")
