"""The whole algorithm in one process. Each ROS node wraps one of the same stages."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path

from catslam_ros.appearance.patch_queue import PatchQueue
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.odometry.sources import is_fused
from catslam_ros.pipeline.loop_detector import LoopDetector
from catslam_ros.pipeline.loop_verifier import LoopVerifier
from catslam_ros.pipeline.mapper import dense_cloud
from catslam_ros.pipeline.odometry import OdometryStage
from catslam_ros.pipeline.pose_graph import PoseGraph
from catslam_ros.pipeline.word_quantiser import WordQuantiser
from catslam_ros.records.closures import Closure
from catslam_ros.records.events import Event, Sensors
from catslam_ros.records.keyframes import KeyframeSummary
from catslam_ros.records.stages import (
    DescribedFrame,
    Detection,
    LastKeyframe,
    ProcessedFrame,
    VerifiedFrame,
)
from catslam_ros.runtime.faults import KIDNAP_WARNING, WITHDRAWAL_WARNING
from catslam_ros.sensors.image_checks import InputChecks
from catslam_ros.sessions.numbering import KeyframeIds
from catslam_ros.storage.model_file import load_model

log = logging.getLogger(__name__)

_NO_DETECTION = Detection()


class Slam:
    """Loop-closing SLAM: sensor events in, closures and poses out."""

    def __init__(
        self,
        config: Config,
        vocabulary: Vocabulary,
        sensors: Sensors | None = None,
        map_path: Path | None = None,
        logged: bool = False,
    ) -> None:
        """Continues or begins the map at `map_path`; `logged` adds a drive log beside it.

        Without `sensors` it takes only keyframes that are already described, through `process`.
        """
        self._sensing = Sensing(config, vocabulary, sensors, dense=True) if sensors else None
        self._config = config
        self._vocabulary = vocabulary
        self._is_logged = logged
        self.pose_graph = PoseGraph(config, vocabulary.identity, map_path, logged, self._restore)
        if self._sensing:
            self._sensing.describer.levels_images = self.pose_graph.map.levels_images()

    def add(self, event: Event) -> list[ProcessedFrame]:
        """Take an image, a stereo pair, a scan or odometry. Returns the frames now complete."""
        assert self._sensing
        # Track the motion, synchronise the sensors, and turn each keyframe into words.
        return [self.process(frame) for frame in self._sensing.add(event)]

    def flush(self) -> list[ProcessedFrame]:
        """Finish the frames that still wait for another sensor, as at the end of the input."""
        assert self._sensing
        return [self.process(frame) for frame in self._sensing.flush()]

    def process(self, frame: DescribedFrame) -> ProcessedFrame:
        """A keyframe comes back with a `result`: its pose, and the closures that changed."""
        if frame.keyframe:
            # Slide the particles along the past path, and name the likeliest earlier place.
            detection = self._detector.process(frame)
            # Test that hypothesis by geometry, and measure the relative pose.
            verified = self._verifier.process(frame, detection)
        else:
            verified = VerifiedFrame(frame, detection := _NO_DETECTION)
        # Accept the closure if it is consistent with the graph, optimise, and store.
        ack = self.pose_graph.process(verified)
        frame = verified.frame
        if ack.fault:
            raise CatslamError(ack.fault)
        if result := ack.result:
            # The detector learns whether the keyframe was kept, and which closures are accepted.
            self._detector.feed_back(result)
            if withdrawn := sum(c.method != "given" for c in result.closures.withdrawn):
                log.warning(WITHDRAWAL_WARNING, withdrawn)
            if result.kidnap:
                log.warning(KIDNAP_WARNING)
            elif result.kept and frame.keyframe:
                self.keyframe_ids.add(frame.keyframe)
            if cloud := dense_cloud(frame.rectified_pairs, result):
                self.pose_graph.add_cloud(result, cloud)
        found = detection.hypothesis, (result and result.closure) or verified.closure, result
        return ProcessedFrame(
            frame.stamp_ns, frame.odom_from_base, frame.keyframe, *found, frame.costs
        )

    def close(self) -> None:
        """Store the optimised poses, and release the map file."""
        self.pose_graph.close()
        if self._sensing:
            self._sensing.log_losses()

    def _restore(
        self, summaries: list[KeyframeSummary], closures: list[Closure], last: LastKeyframe | None
    ) -> None:
        """Start the stages from the map: on opening it, and after a kidnap has split a session."""
        self._detector = LoopDetector(
            self._config,
            self._vocabulary,
            self._is_logged,
            lambda i: self.pose_graph.map.patches(i),
        )
        self._detector.restore(summaries, closures, last, lambda i: self.pose_graph.map.cloud(i))
        self._verifier = LoopVerifier(self._config, lambda i: self.pose_graph.map.keyframe(i))
        self.keyframe_ids = KeyframeIds(summaries)


class Sensing:
    """The first two stages of `Slam`, which training and the landmark filter also use alone."""

    def __init__(
        self,
        config: Config,
        vocabulary: Vocabulary,
        sensors: Sensors,
        dense: bool = False,
        on_event: Callable[[Event], None] = lambda _: None,
    ) -> None:
        """With `dense`, keyframes come with their pairs for dense stereo, unless localising.

        `on_event` sees what word_quantiser is given, which includes our own odometry.
        """
        self._odometry = None
        if is_fused(config, has_imu := bool(sensors.of_kind("imu"))):
            self._odometry = OdometryStage(config, bool(sensors.stereo), has_imu)
            if sensors.stereo:
                self._odometry.use_camera(sensors.stereo)
        patches = PatchQueue(load_model(config) if sensors.rig else None, is_live=False)
        self._word_quantiser = WordQuantiser(config, vocabulary, sensors, patches)
        self._word_quantiser.wants_rectified_pairs = dense and not config.localize
        self.describer = self._word_quantiser.describer
        self.findings = self._word_quantiser.findings
        """What the sensors have found out about each other."""
        if self._odometry:
            self._odometry.findings = self.findings
        self._on_event = on_event
        self._checks = InputChecks(sensors)

    def add(self, event: Event) -> Iterator[DescribedFrame]:
        self._checks.add(event)
        return self._take(self._odometry.substitute(event) if self._odometry else [event])

    def flush(self) -> Iterator[DescribedFrame]:
        if self._odometry:
            yield from self._take(self._odometry.flush())
        self._word_quantiser.synchroniser.flush()
        yield from self._frames()

    def log_losses(self) -> None:
        self._checks.log_counts()
        dropped = self._word_quantiser.synchroniser.dropped
        if self._odometry:
            self._odometry.log_losses()
            dropped = dropped + self._odometry.dropped
        for what, count in dropped.items():
            log.warning("dropped %d: %s", count, what)

    def _take(self, events: list[Event]) -> Iterator[DescribedFrame]:
        frames: list[DescribedFrame] = []
        for event in events:
            self._word_quantiser.synchroniser.add(event)
            self._on_event(event)
            if self._word_quantiser.synchroniser.has_waiting:
                frames += self._frames()
        return iter(frames)

    def _frames(self) -> Iterator[DescribedFrame]:
        for frame in self._word_quantiser.frames():
            frame.costs.update(self._odometry.costs if self._odometry else {})
            yield frame
