"""`catslam replay`."""

from typing import Annotated

import typer

from catslam_ros.cli import options
from catslam_ros.cli.console import require_ros, with_progress


def replay(
    path: options.Input,
    odometry: options.OdometryFile = None,
    rate: Annotated[float, typer.Option(min=0.001, help="Speed, relative to real time.")] = 1.0,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
) -> None:
    """Publish a recording on ROS topics, with /clock."""
    from catslam_ros.sources.recording import open_recording

    recording = open_recording(path, odometry, options.load_config(config_file, settings, None))
    require_ros()
    from catslam_ros.nodes import replay

    frames = with_progress(replay.replay(recording, rate), len(recording), "Replaying")
    typer.echo(f"Published {sum(1 for _ in frames)} frames")
