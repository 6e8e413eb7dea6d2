"""The loop_verifier node: hypotheses in, geometrically tested closures out."""

import time

from catslam_ros.live.resuming_verifier import ResumingVerifier
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import map_client, packets, topics
from catslam_ros.nodes.base.in_flight import InFlight
from catslam_ros.nodes.base.stage_node import TICK_S, StageNode, spin
from catslam_ros.records.stages import Detection


class LoopVerifierNode(StageNode):
    """The node of `LoopVerifier`."""

    def __init__(self) -> None:
        super().__init__("loop_verifier")

    def set_up(self) -> None:
        self._map = map_client.connect(self, "loop_verifier")
        self._stage = ResumingVerifier(self.config, self._map, self.health.shed)
        self._in_flight = InFlight(self)
        self._verified = self.advertise(Packet, topics.VERIFIED, topics.CHAIN)

    def connect(self) -> None:
        # It is loop_detector that reports a missing word_quantiser.
        self.listen(
            Packet, topics.DESCRIBED, self._on_frame, topics.CHAIN, self.tick, names_sender=False
        )
        self.listen(Packet, topics.DETECTED, self._on_detection, topics.CHAIN, then=self.tick)
        self._in_flight.connect()

    def tick(self) -> None:
        """It works for one tick at most, so that it reports its backlog and sees what is newer."""
        deadline = time.monotonic() + TICK_S
        if waiting := self._stage.waiting:
            self.health.queued("keyframes", len(waiting), waiting[0][0])
        for arrived, verified in self._stage.verified(self._in_flight.last_taken()):
            self._verified.publish(packets.pack(verified))
            self.health.worked(arrived)
            if time.monotonic() > deadline:
                break
        self.health.report_drops(self._stage.dropped)

    def has_drained(self) -> bool:
        return self._in_flight.has_drained()

    def tear_down(self) -> None:
        self._map.close()

    def _on_frame(self, message: Packet) -> None:
        self._stage.add_frame(packets.unpack(message))

    def _on_detection(self, message: Packet) -> None:
        detection: Detection = packets.unpack(message)
        if detection.index:  # It is 0 for a frame that is no keyframe.
            self.health.count_keyframe(detection.generation, detection.index)
        self._stage.waiting.append((self.health.arrival, detection))


def main() -> None:
    spin(LoopVerifierNode)
