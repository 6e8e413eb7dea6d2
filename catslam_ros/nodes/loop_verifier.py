"""The loop_verifier node: hypotheses in, geometrically tested closures out."""

import time

from catslam_ros.msg import Packet
from catslam_ros.nodes import packets, topics
from catslam_ros.nodes.stage_node import StageNode, spin
from catslam_ros.pipeline.verification import Verification


class LoopVerifierNode(StageNode):
    def __init__(self) -> None:
        super().__init__("loop_verifier")

    def set_up(self) -> None:
        self._stage = Verification(self.config)
        self._verified = self.advertise(Packet, topics.VERIFIED, topics.CHAIN)

    def connect(self) -> None:
        self.listen(Packet, topics.DETECTED, self._on_step, topics.CHAIN)

    def _on_step(self, message: Packet) -> None:
        arrived = time.monotonic()
        self._verified.publish(packets.pack(self._stage.process(packets.unpack(message))))
        self.health.worked(arrived)


def main() -> None:
    spin(LoopVerifierNode)
