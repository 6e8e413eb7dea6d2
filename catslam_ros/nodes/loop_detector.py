"""The loop_detector node: keyframes in, hypotheses and particles out."""

import time

from visualization_msgs.msg import MarkerArray

from catslam_ros.live.resuming_detector import ResumingDetector
from catslam_ros.msg import LoopCandidate, Packet
from catslam_ros.nodes.base import convert, map_client, packets, topics
from catslam_ros.nodes.base.in_flight import InFlight
from catslam_ros.nodes.base.stage_node import TICK_S, StageNode, spin
from catslam_ros.nodes.outputs import markers
from catslam_ros.records.stages import DescribedFrame, Detection, GraphPoses
from catslam_ros.storage.vocabulary_file import vocabulary_for


class LoopDetectorNode(StageNode):
    """The node of `LoopDetector`."""

    def __init__(self) -> None:
        super().__init__("loop_detector")

    def set_up(self) -> None:
        vocabulary = vocabulary_for(self.config.words.vocabulary, self.config.ros.has_camera)
        self._map = map_client.connect(self, "loop_detector")
        self._detector = ResumingDetector(self.config, vocabulary, self._map, topics.CHAIN.depth)
        self._graph: GraphPoses | None = None
        self._in_flight = InFlight(self)
        self._detected = self.advertise(Packet, topics.DETECTED, topics.CHAIN)
        self._candidates = self.advertise(LoopCandidate, topics.LOOP_CANDIDATES, 100)
        self._particles = self.advertise(MarkerArray, topics.PARTICLES, 1)

    def connect(self) -> None:
        self.listen(Packet, topics.GENERATION, self._on_generation, topics.latched())
        self.listen(Packet, topics.WORDS, self._on_frame, topics.CHAIN, then=self._work)
        self.listen(Packet, topics.ACKS, self._on_ack, topics.CHAIN, then=self._work)
        self.listen(Packet, topics.POSES, self._on_poses, topics.latched())
        self._in_flight.connect()

    def tick(self) -> None:
        detection = self._detector
        if detection.stage is None and detection.generation:
            detection.catch_up()
        elif detection.stage is None and detection.backlog[0]:
            self.await_map()
        self._work()

    def has_drained(self) -> bool:
        return self._in_flight.has_drained()

    def tear_down(self) -> None:
        self._map.close()

    def _on_generation(self, message: Packet) -> None:
        self._detector.set_generation(packets.unpack(message))

    def _on_frame(self, message: Packet) -> None:
        frame: DescribedFrame = packets.unpack(message)
        if frame.keyframe:
            self.health.count_keyframe(frame.serial.source, frame.keyframe.index)
        self._detector.add(frame, self.health.arrival)
        self.health.report_drops(self._detector.dropped)

    def _on_ack(self, message: Packet) -> None:
        self._detector.acknowledge(packets.unpack(message))

    def _on_poses(self, message: Packet) -> None:
        self._graph = packets.unpack(message)

    def _work(self) -> None:
        """For one tick at most, so that it reports its backlog and sees what is newer."""
        deadline = time.monotonic() + TICK_S
        self.health.queued("keyframes", *self._detector.backlog)
        for arrived, frame, detection in self._detector.detections():
            self._detected.publish(packets.pack(detection))
            self.health.worked(arrived)
            if detection.was_shed:
                self.health.shed()
            self._show(frame, detection)
            if time.monotonic() > deadline:
                return

    def _show(self, frame: DescribedFrame, detection: Detection) -> None:
        stage = self._detector.stage
        hypothesis = detection.hypothesis
        if not (stage and hypothesis):
            return
        query = convert.keyframe_id(detection.session, detection.index, frame.stamp_ns)
        match = convert.keyframe_id(*stage.keyframe_ids[hypothesis.match])
        self._candidates.publish(convert.loop_candidate(hypothesis, query, match, frame.base_frame))
        graph = self._graph if self._particles.get_subscription_count() else None
        if graph and graph.generation == detection.generation and len(graph.indices) > 1:
            header = convert.header(frame.stamp_ns, self.config.ros.map_frame)
            path = graph.indices, graph.map_from_base
            belief = stage.detector.belief()
            self._particles.publish(markers.particles(header, belief, hypothesis, *path))


def main() -> None:
    spin(LoopDetectorNode)
