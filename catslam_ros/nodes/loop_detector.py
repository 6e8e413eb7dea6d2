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
from catslam_ros.records import Hypothesis, Outcome, Receipt, Serial, Step
from catslam_ros.sessions import numbering
from catslam_ros.sessions.keyframe_names import KeyframeNames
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
        self._unconfirmed: deque[Step] = deque(maxlen=topics.CHAIN.depth)
        self._waiting: deque[tuple[float, Step]] = deque(maxlen=topics.CHAIN.depth)
        self._early: deque[Receipt] = deque(maxlen=topics.CHAIN.depth)
        self._places = 0, np.zeros(0, int), np.zeros((0, 4, 4))
        self._detected = self.advertise(Packet, topics.DETECTED, topics.CHAIN)
        self._candidates = self.advertise(LoopCandidate, topics.LOOP_CANDIDATES, 100)
        self._particles = self.advertise(MarkerArray, topics.PARTICLES, 1)

    def connect(self) -> None:
        self.listen(Packet, topics.EPOCH, self._on_epoch, topics.latched())
        self.listen(Packet, topics.DESCRIBED, self._on_step, topics.CHAIN)
        self.listen(Packet, topics.RECEIPTS, self._on_receipt, topics.CHAIN)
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
                (time.monotonic(), step) for step in reversed(self._unconfirmed)
            )
            self._unconfirmed.clear()

    def _catch_up(self) -> None:
        epoch, cursor, done, identity = self._map.ask("progress")
        if identity != self._vocabulary.identity:
            raise CatslamError("pose_graph uses other words; give all nodes one words.vocabulary")
        places = list(self._map.places(cursor.index if cursor else -1))
        stage = Detection(self.config, self._vocabulary, self.config.ros.lossless)
        stage.restore(places, self._map.ask("closures"), cursor)
        self._epoch, self._stage, self._done, self._names = (
            epoch,
            stage,
            done,
            KeyframeNames(places),
        )
        while self._early:
            self._take(self._early.popleft())
        self._work()

    def _on_step(self, message: Packet) -> None:
        if len(self._waiting) == self._waiting.maxlen:
            self.health.dropped("keyframes that waited too long for pose_graph")
        step: Step = packets.unpack(message)
        if step.keyframe:
            self.health.count_keyframe(step.serial.source, step.keyframe.index)
        self._waiting.append((time.monotonic(), step))
        self._work()

    def _on_receipt(self, message: Packet) -> None:
        self._take(packets.unpack(message))
        self._work()

    def _take(self, receipt: Receipt) -> None:
        outcome: Outcome | None = receipt.outcome
        if self._stage is None:
            self._early.append(receipt)
        elif outcome and receipt.epoch == self._epoch:
            self._stage.feed_back(outcome)
            if not outcome.kept:
                self._names.let_go(outcome.keyframe)
            stamps_ns = [step.stamp_ns for step in self._unconfirmed]
            for _ in range(
                stamps_ns.index(receipt.stamp_ns) + 1 if receipt.stamp_ns in stamps_ns else 0
            ):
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
            step = stage.process(replace(heard, epoch=self._epoch))
            self._detected.publish(packets.pack(step))
            self.health.worked(arrived)
            self._done = step.serial
            if step.keyframe:
                self._unconfirmed.append(heard)
                self._names.add(step.keyframe)
            if step.hypothesis:
                self._show(stage, step, step.hypothesis)

    def _show(self, stage: Detection, step: Step, hypothesis: Hypothesis) -> None:
        query, match = (
            convert.keyframe_id(*self._names[end]) for end in (hypothesis.query, hypothesis.match)
        )
        self._candidates.publish(convert.loop_candidate(hypothesis, query, match, step.base_frame))
        epoch, indices, places = self._places
        if self._particles.get_subscription_count() and epoch == self._epoch and len(places) > 1:
            header, belief = (
                convert.header(step.stamp_ns, self.config.ros.map_frame),
                stage.detector.particles,
            )
            self._particles.publish(markers.particles(header, belief, hypothesis, indices, places))


def main() -> None:
    spin(LoopDetectorNode)
