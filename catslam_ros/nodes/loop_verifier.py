"""The loop_verifier node: hypotheses in, geometrically tested closures out."""

import time

from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.map_client import MapClient
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.pipeline.resuming_verification import ResumingVerification


class LoopVerifierNode(StageNode):
    """The node of the verification stage."""

    def __init__(self) -> None:
        super().__init__("loop_verifier")

    def set_up(self) -> None:
        self._map = MapClient(self, "loop_verifier")
        self._stage = ResumingVerification(self.config, self._map)
        self._verified = self.advertise(Packet, topics.VERIFIED, topics.CHAIN)

    def connect(self) -> None:
        self.listen(Packet, topics.DETECTED, self._on_frame, topics.CHAIN)

    def tear_down(self) -> None:
        self._map.close()

    def _on_frame(self, message: Packet) -> None:
        arrived = time.monotonic()
        if frame := self._stage.process(packets.unpack(message)):
            self._verified.publish(packets.pack(frame))
            self.health.worked(arrived)


def main() -> None:
    spin(LoopVerifierNode)
