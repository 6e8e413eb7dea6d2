"""The loop_detector node: keyframes in, hypotheses and particles out."""

import time
from collections import deque
from dataclasses import replace

import numpy as np
from visualization_msgs.msg import MarkerArray

from catslam_ros.errors import CatslamError
from catslam_ros.msg import LoopCandidate, Packet
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.nodes.base.map_client import MapClient
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.nodes.outputs import markers
from catslam_ros.pipeline.detection import Detection
from catslam_ros.records import Acknowledgement, Hypothesis, KeyframeResult, ProcessedFrame, Serial
from catslam_ros.sessions import numbering
from catslam_ros.sessions.keyframe_ids import KeyframeIds
from catslam_ros.storage.vocabulary_file import read_vocabulary


class LoopDetectorNode(StageNode):
    """Whenever it or pose_graph starts, it loads the map and goes on from its last keyframe."""

    def __init__(self) -> None:
        super().__init__("loop_detector")

    def set_up(self) -> None:
        self._vocabulary = read_vocabulary(self.config.words.vocabulary)
        self._map = MapClient(self, "loop_detector")
        self._stage: Detection | None = None
        self._epoch = 0
        self._done: Serial | None = None
        # What the graph has not confirmed is kept, in case it restarts and wants it again.
        self._unconfirmed: deque[ProcessedFrame] = deque(maxlen=topics.CHAIN.depth)
        self._waiting: deque[tuple[float, ProcessedFrame]] = deque(maxlen=topics.CHAIN.depth)
        self._early: deque[Acknowledgement] = deque(maxlen=topics.CHAIN.depth)
        self._places = 0, np.zeros(0, int), np.zeros((0, 4, 4))
        self._detected = self.advertise(Packet, topics.DETECTED, topics.CHAIN)
        self._candidates = self.advertise(LoopCandidate, topics.LOOP_CANDIDATES, 100)
        self._particles = self.advertise(MarkerArray, topics.PARTICLES, 1)

    def connect(self) -> None:
        self.listen(Packet, topics.EPOCH, self._on_epoch, topics.latched())
        self.listen(Packet, topics.DESCRIBED, self._on_frame, topics.CHAIN)
        self.listen(Packet, topics.ACKS, self._on_ack, topics.CHAIN)
        self.listen(Packet, topics.PLACES, self._on_places, topics.latched())

    def tick(self) -> None:
        if self._stage is None and self._epoch:
            self._catch_up()
        elif self._stage is None and self._waiting:
            self.health.warn("graph", "waiting for pose_graph, which holds the map")

    def tear_down(self) -> None:
        self._map.close()

    def _on_epoch(self, message: Packet) -> None:
        if (epoch := packets.unpack(message)) != self._epoch:
            self._epoch, self._stage = epoch, None
            self._waiting.extendleft(
                (time.monotonic(), frame) for frame in reversed(self._unconfirmed)
            )
            self._unconfirmed.clear()

    def _catch_up(self) -> None:
        epoch, cursor, done, identity = self._map.ask("progress")
        if identity != self._vocabulary.identity:
            raise CatslamError("pose_graph uses other words; give all nodes one words.vocabulary")
        places = list(self._map.places(cursor.index if cursor else -1))
        stage = Detection(self.config, self._vocabulary, self.config.ros.lossless)
        stage.restore(places, self._map.ask("closures"), cursor)
        self._epoch, self._stage, self._done, self._keyframe_ids = (
            epoch,
            stage,
            done,
            KeyframeIds(places),
        )
        while self._early:
            self._take(self._early.popleft())
        self._work()

    def _on_frame(self, message: Packet) -> None:
        if len(self._waiting) == self._waiting.maxlen:
            self.health.dropped("keyframes that waited too long for pose_graph")
        frame: ProcessedFrame = packets.unpack(message)
        if frame.keyframe:
            self.health.count_keyframe(frame.serial.source, frame.keyframe.index)
        self._waiting.append((time.monotonic(), frame))
        self._work()

    def _on_ack(self, message: Packet) -> None:
        self._take(packets.unpack(message))
        self._work()

    def _take(self, ack: Acknowledgement) -> None:
        result: KeyframeResult | None = ack.result
        if self._stage is None:
            self._early.append(ack)
        elif result and ack.epoch == self._epoch:
            self._stage.feed_back(result)
            if not result.kept:
                self._keyframe_ids.let_go(result.keyframe)
            stamps_ns = [frame.stamp_ns for frame in self._unconfirmed]
            for _ in range(stamps_ns.index(ack.stamp_ns) + 1 if ack.stamp_ns in stamps_ns else 0):
                self._unconfirmed.popleft()

    def _on_places(self, message: Packet) -> None:
        self._places = packets.unpack(message)

    def _work(self) -> None:
        while (stage := self._stage) and self._waiting:
            arrived, heard = self._waiting[0]
            if self.config.ros.lossless and heard.keyframe and not stage.is_in_step:
                return
            self._waiting.popleft()
            if numbering.is_done(heard, self._done):
                continue
            frame = stage.process(replace(heard, epoch=self._epoch))
            self._detected.publish(packets.pack(frame))
            self.health.worked(arrived)
            self._done = frame.serial
            if frame.keyframe:
                self._unconfirmed.append(heard)
                self._keyframe_ids.add(frame.keyframe)
            if frame.hypothesis:
                self._show(stage, frame, frame.hypothesis)

    def _show(self, stage: Detection, frame: ProcessedFrame, hypothesis: Hypothesis) -> None:
        query, match = (
            convert.keyframe_id(*self._keyframe_ids[end])
            for end in (hypothesis.query, hypothesis.match)
        )
        self._candidates.publish(convert.loop_candidate(hypothesis, query, match, frame.base_frame))
        epoch, indices, places = self._places
        if self._particles.get_subscription_count() and epoch == self._epoch and len(places) > 1:
            header, belief = (
                convert.header(frame.stamp_ns, self.config.ros.map_frame),
                stage.detector.particles,
            )
            self._particles.publish(markers.particles(header, belief, hypothesis, indices, places))


def main() -> None:
    spin(LoopDetectorNode)
