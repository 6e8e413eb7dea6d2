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
from catslam_ros.pipeline.landmark_views import Views
from catslam_ros.pipeline.tracking import Tracking
from catslam_ros.pipeline.verification import Verification
from catslam_ros.records import OdometrySample, Receipt, Step, StereoFrame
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
    views: bool = False,
    on_tracked: Callable[[StereoFrame | OdometrySample], None] = lambda _: None,
) -> Iterator[Step]:
    """The first stages alone: odometry, keyframes and words."""
    config, camera = resolve(config, recording), recording.sensors.stereo
    front_end, tracking = FrontEnd(config, vocabulary, recording.sensors), None
    front_end.wants_views = views
    if camera and config.odometry_source == "stereo":
        tracking = Tracking(config, camera, recording.odometry or OdometryTrack())
    lost = 0

    def steps() -> Iterator[Step]:
        for step in front_end.steps():
            step.costs.update(tracking.costs if tracking else {})
            yield step

    for event in recording.events_with_odometry():
        if tracking and isinstance(event, StereoFrame):
            front_end.intake.add(sample := tracking.process(event))
            on_tracked(event)
            on_tracked(sample)
            lost += tracking.state == "lost"
        if not (tracking and isinstance(event, OdometrySample)):
            front_end.intake.add(event)
        yield from steps()
    while awaited := front_end.intake.awaited():
        front_end.intake.give_up_on(awaited[0])
        yield from steps()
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

    def process(self, step: Step) -> tuple[Step, Receipt]:
        step = self._verification.process(self._detection.process(step))
        receipt = self.back_end.process(step)
        if receipt.fault:
            raise CatslamError(receipt.fault)
        if receipt.outcome:
            self._detection.feed_back(receipt.outcome)
            if receipt.outcome.kept and step.view and (cloud := stereo_cloud(step.view)):
                self.back_end.add_stereo_cloud(receipt.outcome.keyframe, cloud)
        return step, receipt

    def close(self) -> None:
        self.back_end.close()


def run(
    recording: Recording, config: Config, vocabulary: Vocabulary, map_path: Path | None
) -> Generator[Receipt, None, None]:
    """Yields once for each frame. The map is complete when the iterator ends or is closed."""
    if config.backend == "landmarks":
        with closing(LandmarkBackEnd(config, vocabulary.identity, map_path, logged=True)) as slam:
            pairs = Views(recording.sensors.stereo)
            for step in describe(recording, config, vocabulary, on_tracked=pairs.add):
                if (receipt := slam.process(step, pairs.take(step))).fault:
                    raise CatslamError(receipt.fault)
                yield receipt
        return
    with closing(Stages(config, vocabulary, map_path, logged=True)) as stages:
        for step in describe(recording, config, vocabulary, views=not config.localize):
            yield stages.process(step)[1]
