"""A recording through every stage, in one process."""

import logging
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from pathlib import Path

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.odometry.sources import resolved
from catslam_ros.pipeline.landmark_slam import LandmarkSlam, check_stereo
from catslam_ros.pipeline.slam import Sensing, Slam
from catslam_ros.records.events import Event
from catslam_ros.records.stages import Acknowledgement, DescribedFrame, ProcessedFrame
from catslam_ros.runtime.faults import UNANCHORED_WARNING
from catslam_ros.sensors.depth_units import once
from catslam_ros.sensors.landmark_pairs import PairBuffer
from catslam_ros.sources.recording import Recording

log = logging.getLogger(__name__)


def resolve(config: Config, recording: Recording) -> Config:
    """Replace `auto` with what this recording needs."""
    if config.backend == "landmarks":
        check_stereo(config, recording.sensors.stereo is not None)
        return resolved(config, has_pairs=True)
    return config.updated({"odometry.source": recording.odometry_source(config.odometry.source)})


def describe(
    recording: Recording,
    config: Config,
    vocabulary: Vocabulary,
    on_event: Callable[[Event], None] = lambda _: None,
) -> Iterator[DescribedFrame]:
    """The first stages alone: odometry, keyframes and words."""
    sensing = Sensing(resolve(config, recording), vocabulary, recording.sensors, on_event=on_event)
    for event in recording.events_with_odometry():
        yield from sensing.add(event)
    yield from sensing.flush()
    sensing.log_losses()


def run(
    recording: Recording, config: Config, vocabulary: Vocabulary, map_path: Path | None
) -> Generator[Acknowledgement | ProcessedFrame, None, None]:
    """Yields once for each frame. The map is complete when the iterator ends or is closed."""
    config = resolve(config, recording)
    if config.backend == "landmarks":
        yield from _run_landmarks(recording, config, vocabulary, map_path)
        return
    with closing(Slam(config, vocabulary, recording.sensors, map_path, logged=True)) as slam:
        for event in recording.events_with_odometry():
            yield from slam.add(event)
        yield from slam.flush()


def _run_landmarks(
    recording: Recording, config: Config, vocabulary: Vocabulary, map_path: Path | None
) -> Iterator[Acknowledgement]:
    pairs = PairBuffer(recording.sensors.stereo)
    warn = once(log.warning)
    with closing(LandmarkSlam(config, vocabulary.identity, map_path, logged=True)) as stage:
        for frame in describe(recording, config, vocabulary, on_event=pairs.add):
            if (ack := stage.process(frame, pairs.take(frame))).fault:
                raise CatslamError(ack.fault)
            if ack.result and not ack.result.anchored:
                warn(UNANCHORED_WARNING)
            yield ack
