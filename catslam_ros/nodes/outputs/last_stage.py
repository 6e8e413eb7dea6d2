"""What pose_graph and landmark_slam share, as the two nodes that can end the chain."""

import logging

from nav_msgs.msg import Path

from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.in_flight import LEFT_OUT, InFlight
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.outputs.correction import CorrectionPublisher
from catslam_ros.records.stages import Acknowledgement, Serial

log = logging.getLogger(__name__)

PATH_PERIOD_S = 0.5


class LastStageNode(StageNode):
    """A node that acknowledges each frame, and sends the path and map -> odom."""

    def set_up(self) -> None:
        self._in_flight = InFlight(self, topics.TAKEN)
        self._correction = CorrectionPublisher(self)
        self._trajectory = self.advertise(Path, topics.TRAJECTORY, topics.latched())
        self._acks = self.advertise(Packet, topics.ACKS, topics.CHAIN)

    def connect(self) -> None:
        self._correction.connect()
        self._in_flight.connect()
        self.on_each_report(self._in_flight.report)

    def has_drained(self) -> bool:
        return self._in_flight.has_drained()

    def _acknowledge(self, serial: Serial, ack: Acknowledgement) -> None:
        if ack.result:
            self._in_flight.take(serial)
        if ack.fault:
            self.health.fail(ack.fault)
        self._acks.publish(packets.pack(ack))

    def _warn_of_left_out(self) -> None:
        if count := self._in_flight.left_out():
            log.warning(LEFT_OUT, count)
