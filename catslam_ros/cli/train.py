"""`catslam train`."""

import shlex
from dataclasses import replace
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.cli import options
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_target


class Clustering(str, Enum):
    """The clustering method that makes the words."""

    kmeans = "kmeans"
    sequential = "sequential"


def train(
    path: options.Input,
    out: Annotated[Path, typer.Option(metavar="FILE.catwords", help="A new file to write.")],
    words: Annotated[int, typer.Option(min=16, max=65536, help="The most words to make.")] = 32768,
    clustering: Annotated[
        Clustering, typer.Option(help="`sequential` is the paper's method.")
    ] = Clustering.kmeans,
    odometry: options.OdometryFile = None,
    config_file: options.ConfigFile = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
) -> None:
    """Learn words, their tree and the average motion from a recording. This is optional."""
    from catslam_ros.sources.recording import open_recording

    config = options.load_config(config_file, settings, seed)
    if out.exists():
        raise CatslamError(f"{out} exists, and maps may depend on it; choose a new name")
    check_target(out)  # Training can take minutes.
    recording = open_recording(path, odometry, config)

    from catslam_ros.appearance.vocabulary import train as train_vocabulary
    from catslam_ros.offline.playback import describe
    from catslam_ros.runtime.resources import use_one_thread
    from catslam_ros.storage.vocabulary_file import read_vocabulary, write_vocabulary

    use_one_thread()
    words_alone = config.updated({"detector.model": "off"})
    frames = options.with_progress(
        describe(recording, words_alone, read_vocabulary()), len(recording), "Reading"
    )
    keyframes = (replace(s.keyframe, session=s.serial.breaks) for s in frames if s.keyframe)
    vocabulary = train_vocabulary(keyframes, words, clustering.value, config.seed)
    write_vocabulary(out, vocabulary)
    typer.echo(f"Learnt {len(vocabulary)} words from {vocabulary.weight} keyframes. Use them with:")
    typer.echo(f"  --set words.vocabulary={shlex.quote(str(out))}")
