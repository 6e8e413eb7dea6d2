"""A recording through every stage, in one process."""

import logging
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from pathlib import Path

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.mapping.dense_stereo import stereo_cloud
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.pipeline.back_end import BackEnd
from catslam_ros.pipeline.detection import Detection
from catslam_ros.pipeline.front_end import FrontEnd
from catslam_ros.pipeline.landmark_back_end import LandmarkBackEnd, check_suits
from catslam_ros.pipeline.landmark_pairs import PairBuffer
from catslam_ros.pipeline.tracking import Tracking
from catslam_ros.pipeline.verification import Verification
from catslam_ros.records import Acknowledgement, OdometrySample, ProcessedFrame, StereoFrame
from catslam_ros.sources.recording import Recording

log = logging.getLogger(__name__)


def resolve(config: Config, recording: Recording) -> Config:
    """Replace `auto` with what this recording needs."""
    if config.backend == "landmarks":
        check_suits(config, recording.sensors.stereo is not None)
        return config.updated({"odometry.source": "stereo"})
    return config.updated({"odometry.source": recording.odometry_source(config.odometry.source)})


def describe(
    recording: Recording,
    config: Config,
    vocabulary: Vocabulary,
    rectified_pairs: bool = False,
    on_tracked: Callable[[StereoFrame | OdometrySample], None] = lambda _: None,
) -> Iterator[ProcessedFrame]:
    """The first stages alone: odometry, keyframes and words."""
    config, camera = resolve(config, recording), recording.sensors.stereo
    front_end, tracking = FrontEnd(config, vocabulary, recording.sensors), None
    front_end.wants_rectified_pairs = rectified_pairs
    if camera and config.odometry_source == "stereo":
        tracking = Tracking(config, camera, recording.odometry or OdometryTrack())
    lost = 0

    def frames() -> Iterator[ProcessedFrame]:
        for frame in front_end.frames():
            frame.costs.update(tracking.costs if tracking else {})
            yield frame

    for event in recording.events_with_odometry():
        if tracking and isinstance(event, StereoFrame):
            front_end.synchroniser.add(sample := tracking.process(event))
            on_tracked(event)
            on_tracked(sample)
            lost += tracking.state == "lost"
        if not (tracking and isinstance(event, OdometrySample)):
            front_end.synchroniser.add(event)
        yield from frames()
    while awaited := front_end.synchroniser.awaited():
        front_end.synchroniser.give_up_on(awaited[0])
        yield from frames()
    if lost:
        log.warning("stereo odometry was lost in %d frames; give --odometry to bridge them", lost)


class Stages:
    """All that follows the front end, on the map at `map_path`."""

    def __init__(
        self, config: Config, vocabulary: Vocabulary, map_path: Path | None, logged: bool = False
    ) -> None:
        self._detection = Detection(config, vocabulary, logged)
        restore = self._detection.restore
        self.back_end = BackEnd(config, vocabulary.identity, map_path, logged, restore)
        saved = self.back_end.map
        self._verification = Verification(config, saved.keyframe)

    def process(self, frame: ProcessedFrame) -> tuple[ProcessedFrame, Acknowledgement]:
        frame = self._verification.process(self._detection.process(frame))
        ack = self.back_end.process(frame)
        if ack.fault:
            raise CatslamError(ack.fault)
        if ack.result:
            self._detection.feed_back(ack.result)
            if (
                ack.result.kept
                and frame.rectified_pair
                and (cloud := stereo_cloud(frame.rectified_pair))
            ):
                self.back_end.add_stereo_cloud(ack.result.keyframe, cloud)
        return frame, ack

    def close(self) -> None:
        self.back_end.close()


def run(
    recording: Recording, config: Config, vocabulary: Vocabulary, map_path: Path | None
) -> Generator[Acknowledgement, None, None]:
    """Yields once for each frame. The map is complete when the iterator ends or is closed."""
    if config.backend == "landmarks":
        with closing(LandmarkBackEnd(config, vocabulary.identity, map_path, logged=True)) as slam:
            pairs = PairBuffer(recording.sensors.stereo)
            for frame in describe(recording, config, vocabulary, on_tracked=pairs.add):
                if (ack := slam.process(frame, pairs.take(frame))).fault:
                    raise CatslamError(ack.fault)
                yield ack
        return
    with closing(Stages(config, vocabulary, map_path, logged=True)) as stages:
        for frame in describe(recording, config, vocabulary, rectified_pairs=not config.localize):
            yield stages.process(frame)[1]
