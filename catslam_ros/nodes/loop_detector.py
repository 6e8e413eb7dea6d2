"""The loop_detector node: keyframes in, hypotheses and particles out."""

import time
from collections import deque

import numpy as np
from visualization_msgs.msg import MarkerArray

from catslam_ros.msg import KeyframeId, LoopCandidate, Packet
from catslam_ros.nodes import convert, markers, packets, topics
from catslam_ros.nodes.stage_node import StageNode, spin
from catslam_ros.pipeline.detection import FEEDBACK_LAG, Detection
from catslam_ros.records import Hypothesis, Step
from catslam_ros.storage.vocabulary_file import read_vocabulary


class LoopDetectorNode(StageNode):
    def __init__(self) -> None:
        super().__init__("loop_detector")

    def set_up(self) -> None:
        self._stage = Detection(self.config, read_vocabulary(self.config.words.vocabulary))
        self._waiting: deque[tuple[float, Step]] = deque()
        self._ids: list[KeyframeId] = []
        self._ruled = -1
        self._places = np.zeros((0, 4, 4))
        self._detected = self.advertise(Packet, topics.DETECTED, topics.CHAIN)
        self._candidates = self.advertise(LoopCandidate, topics.LOOP_CANDIDATES, 100)
        self._particles = self.advertise(MarkerArray, topics.PARTICLES, 1)

    def connect(self) -> None:
        self.listen(Packet, topics.DESCRIBED, self._on_step, topics.CHAIN)
        self.listen(Packet, topics.RECEIPTS, self._on_receipt, topics.CHAIN)
        self.listen(Packet, topics.PLACES, self._on_places, topics.latched())

    def _on_step(self, message: Packet) -> None:
        self._waiting.append((time.monotonic(), packets.unpack(message)))
        self._work()

    def _on_receipt(self, message: Packet) -> None:
        if outcome := packets.unpack(message).outcome:
            self._stage.feed_back(outcome.keyframe, outcome.ruling)
            self._ruled = outcome.keyframe
            self._work()

    def _on_places(self, message: Packet) -> None:
        self._places = packets.unpack(message)

    def _work(self) -> None:
        while self._waiting:
            arrived, step = self._waiting[0]
            keyframe = step.keyframe
            if (
                self.config.ros.lossless
                and keyframe
                and keyframe.index - FEEDBACK_LAG > self._ruled
            ):
                return
            self._waiting.popleft()
            step = self._stage.process(step)
            self._detected.publish(packets.pack(step))
            self.health.worked(arrived)
            if keyframe:
                self._ids.append(convert.keyframe_id(keyframe))
            if step.hypothesis:
                self._show(step, step.hypothesis)

    def _show(self, step: Step, hypothesis: Hypothesis) -> None:
        query, match = self._ids[hypothesis.query], self._ids[hypothesis.match]
        self._candidates.publish(convert.loop_candidate(hypothesis, query, match, step.base_frame))
        if self._particles.get_subscription_count() and len(self._places) > 1:
            header = convert.header(step.stamp_ns, self.config.ros.map_frame)
            particles = self._stage.detector.particles
            self._particles.publish(markers.particles(header, particles, hypothesis, self._places))


def main() -> None:
    spin(LoopDetectorNode)
