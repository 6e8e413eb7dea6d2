"""The loop_verifier node: hypotheses in, geometrically tested closures out."""

import time

from catslam_ros.errors import CatslamError
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.map_client import MapClient
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.pipeline.verification import Verification
from catslam_ros.records import ProcessedFrame, Serial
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
        self.listen(Packet, topics.DETECTED, self._on_frame, topics.CHAIN)

    def tear_down(self) -> None:
        self._map.close()

    def _on_frame(self, message: Packet) -> None:
        arrived, frame = time.monotonic(), packets.unpack(message)
        if frame.epoch != self._epoch:  # The indices now name other keyframes.
            self._epoch, self._progress = frame.epoch, None
            self._stage = Verification(self.config, self._map.keyframe)
        self._stage.remember(frame)  # Even if it is skipped, or the graph does not answer.
        try:
            if self._is_done(frame):
                return
            frame = self._stage.process(frame)
        except CatslamError as error:  # The graph still needs the keyframe.
            self.health.fail(str(error))
        self._verified.publish(packets.pack(frame))
        self.health.worked(arrived)

    def _is_done(self, frame: ProcessedFrame) -> bool:
        """After a restart the last keyframes are heard again, and need no second test."""
        if self._progress is None:
            epoch, _, done, _ = self._map.ask("progress")
            self._progress = epoch, done
        return frame.epoch != self._progress[0] or numbering.is_done(frame, self._progress[1])


def main() -> None:
    spin(LoopVerifierNode)
