"""The loop_verifier node: hypotheses in, geometrically tested closures out."""

import time

from catslam_ros.errors import CatslamError
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.map_client import MapClient
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.pipeline.verification import Verification
from catslam_ros.records import Serial, Step
from catslam_ros.sessions import numbering


class LoopVerifierNode(StageNode):
    def __init__(self) -> None:
        super().__init__("loop_verifier")

    def set_up(self) -> None:
        self._map = MapClient(self, "loop_verifier")
        self._epoch: int | None = None
        self._progress: tuple[int, Serial | None] | None = None
        self._verified = self.advertise(Packet, topics.VERIFIED, topics.CHAIN)

    def connect(self) -> None:
        self.listen(Packet, topics.DETECTED, self._on_step, topics.CHAIN)

    def tear_down(self) -> None:
        self._map.close()

    def _on_step(self, message: Packet) -> None:
        arrived, step = time.monotonic(), packets.unpack(message)
        if step.epoch != self._epoch:  # The indices now name other keyframes.
            self._epoch, self._progress = step.epoch, None
            self._stage = Verification(self.config, self._map.keyframe)
        self._stage.remember(step)  # Even if it is skipped, or the graph does not answer.
        try:
            if self._is_done(step):
                return
            step = self._stage.process(step)
        except CatslamError as error:  # The graph still needs the keyframe.
            self.health.fail(str(error))
        self._verified.publish(packets.pack(step))
        self.health.worked(arrived)

    def _is_done(self, step: Step) -> bool:
        """After a restart the last keyframes are heard again, and need no second test."""
        if self._progress is None:
            epoch, _, done, _ = self._map.ask("progress")
            self._progress = epoch, done
        return step.epoch != self._progress[0] or numbering.is_done(step, self._progress[1])


def main() -> None:
    spin(LoopVerifierNode)
