"""The whole algorithm in one process. Each ROS node wraps one of the same stages."""

import logging
from pathlib import Path

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.pipeline.loop_detector import LoopDetector
from catslam_ros.pipeline.loop_verifier import LoopVerifier
from catslam_ros.pipeline.mapper import dense_cloud
from catslam_ros.pipeline.pose_graph import PoseGraph
from catslam_ros.pipeline.sensing import Sensing
from catslam_ros.records.closures import Closure
from catslam_ros.records.events import Event, Sensors
from catslam_ros.records.keyframes import KeyframeSummary
from catslam_ros.records.stages import DescribedFrame, LastKeyframe, ProcessedFrame
from catslam_ros.runtime.faults import KIDNAP_WARNING, WITHDRAWAL_WARNING
from catslam_ros.sessions.numbering import KeyframeIds

log = logging.getLogger(__name__)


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
        self._config, self._vocabulary, self._is_logged = config, vocabulary, logged
        self.pose_graph = PoseGraph(config, vocabulary.identity, map_path, logged, self._restore)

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
        # Slide the particles along the past path, and name the likeliest earlier place.
        detection = self._detector.process(frame)
        # Test that hypothesis by geometry, and measure the relative pose.
        verified = self._verifier.process(frame, detection)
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
            if cloud := dense_cloud(frame.rectified_pair, result):
                self.pose_graph.add_cloud(result, cloud)
        found = detection.hypothesis, verified.closure, result
        return ProcessedFrame(
            frame.stamp_ns, frame.odom_from_base, frame.keyframe, *found, frame.costs
        )

    def close(self) -> None:
        """Store the optimised poses, and release the map file."""
        self.pose_graph.close()
        if self._sensing:
            self._sensing.log_losses()

    def _restore(
        self, places: list[KeyframeSummary], closures: list[Closure], cursor: LastKeyframe | None
    ) -> None:
        """Start the stages from the map: on opening it, and after a kidnap has split a session."""
        self._detector = LoopDetector(
            self._config,
            self._vocabulary,
            self._is_logged,
            lambda i: self.pose_graph.map.patches(i),
        )
        self._detector.restore(places, closures, cursor)
        self._verifier = LoopVerifier(self._config, lambda i: self.pose_graph.map.keyframe(i))
        self.keyframe_ids = KeyframeIds(places)
