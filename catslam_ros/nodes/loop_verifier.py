"""The loop_verifier node: hypotheses in, geometrically tested closures out."""

import time
from collections import deque

from catslam_ros.live import backlog
from catslam_ros.live.resuming_verifier import ResumingVerifier
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.in_flight import InFlight
from catslam_ros.nodes.base.map_client import MapClient
from catslam_ros.nodes.base.stage_node import TICK_S, StageNode, spin
from catslam_ros.records.stages import ProcessedFrame


class LoopVerifierNode(StageNode):
    """The node of the verification stage."""

    def __init__(self) -> None:
        super().__init__("loop_verifier")

    def set_up(self) -> None:
        self._map = MapClient(self, "loop_verifier")
        self._stage = ResumingVerifier(self.config, self._map)
        self._waiting: deque[tuple[float, ProcessedFrame]] = deque()
        self._in_flight = InFlight(self)
        self._verified = self.advertise(Packet, topics.VERIFIED, topics.CHAIN)

    def connect(self) -> None:
        self.listen(Packet, topics.DETECTED, self._on_frame, topics.CHAIN, then=self.tick)
        self._in_flight.connect()

    def tick(self) -> None:
        """It works for one tick at most, so that it reports its backlog and sees what is newer."""
        deadline = time.monotonic() + TICK_S
        while self._waiting and time.monotonic() < deadline:
            count, (arrived, frame) = len(self._waiting), self._waiting.popleft()
            self.health.queued("keyframes", count, arrived)
            sheds = backlog.is_behind(count, arrived) and not self.config.ros.lossless
            if verified := self._stage.process(backlog.shed(frame) if sheds else frame):
                self._verified.publish(packets.pack(verified))
                self.health.worked(arrived)
                if verified.was_shed and not frame.was_shed:
                    self.health.shed()

    def has_drained(self) -> bool:
        return self._in_flight.has_drained()

    def tear_down(self) -> None:
        self._map.close()

    def _on_frame(self, message: Packet) -> None:
        frame: ProcessedFrame = packets.unpack(message)
        if frame.keyframe:
            self.health.count_keyframe(frame.epoch, frame.keyframe.index)
        self._waiting.append((self.health.arrival, frame))


def main() -> None:
    spin(LoopVerifierNode)
