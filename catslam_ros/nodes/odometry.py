"""The odometry node: scans and wheels in; `fused_odom`, and deskewed scans for the map, out."""

import heapq
import secrets
from collections import defaultdict
from functools import partial

from catslam_ros.errors import CatslamError
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.in_flight import InFlight
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.nodes.inputs.motion_feed import MotionFeed
from catslam_ros.nodes.outputs.odometry_publisher import OdometryPublisher
from catslam_ros.odometry.laser import noise, tracker  # noqa: F401 (They load before a fork.)
from catslam_ros.odometry.sources import source_of
from catslam_ros.pipeline.laser_odometry import LaserOdometryStage
from catslam_ros.records.events import Event, OdometrySample
from catslam_ros.sensors.encoding import ODOM_FRAME
from catslam_ros.sensors.kinds.table import stream_of

PATIENCE_TICKS, LOSSLESS_PATIENCE_TICKS = 10, 30
"""How long the last scans wait for the other sensors, once all have gone quiet."""


class OdometryNode(StageNode):
    """The node of `LaserOdometryStage`."""

    def __init__(self) -> None:
        super().__init__("odometry")
        self._has_input = self.create_guard_condition(self.guarded(self._work))

    def set_up(self) -> None:
        ros = self.config.ros
        if not source_of(self.config).needs_scans:
            raise CatslamError("odometry.source is not laser; set it for all the nodes")
        if not (ros.scans or ros.clouds):
            raise CatslamError("ros.scans is empty; set it to the laser's topic")
        self._feed = MotionFeed(self, self._on_event)
        self._stage = LaserOdometryStage(self.config, is_patient=ros.lossless)
        self._output = OdometryPublisher(self, topics.FUSED_ODOMETRY)
        self._tracked = self.advertise(Packet, topics.TRACKED, topics.tracked(ros.lossless))
        self._in_flight = InFlight(self)
        self._run = secrets.randbits(62)
        """It tells word_quantiser when the poses have started afresh."""
        self._queues: defaultdict[str, list[tuple[float, Event]]] = defaultdict(list)
        """By stream, each with its time of arrival."""
        self._quiet_ticks = 0
        self._scan_in_ns = self._scan_out_ns = 0
        self._is_reading = False

    def connect(self) -> None:
        self._feed.connect()
        if self.config.ros.lossless:
            self._in_flight.connect()

    def tick(self) -> None:
        self.guarded(self._feed.tick)()
        self._work()
        is_lossless = self.config.ros.lossless
        if is_lossless and self._in_flight.pending()[1]:
            return  # The player is waiting for the later stages, and has more to send.
        self._quiet_ticks += 1
        if self._quiet_ticks == (LOSSLESS_PATIENCE_TICKS if is_lossless else PATIENCE_TICKS):
            self._send(self._stage.flush())

    def has_drained(self) -> bool:
        self.guarded(self._work)()
        self.guarded(lambda: self._send(self._stage.flush()))()
        return True

    def _on_event(self, event: Event) -> None:
        self._queues[stream_of(event)].append((self.health.arrival, event))
        if not self._is_reading:
            self._has_input.trigger()

    def _work(self) -> None:
        if self.state != "active" or not self._queues:
            return
        if self.config.ros.lossless and not self._tracked.get_subscription_count():
            text = "holding scans until word_quantiser listens, as ros.lossless is set"
            self.health.warn("unheard", text, quiet=self.is_starting)
            return
        # After a stall, one topic's whole queue would come first, and the others would seem silent.
        self._is_reading = True
        self.read_inputs()
        self._is_reading = False
        queues = list(self._queues.values())
        self._queues.clear()
        self._quiet_ticks = 0
        events: list[Event] = []
        for arrived, event in heapq.merge(*queues, key=_order):
            self.guarded(partial(self._track, arrived, event, events))()
        self._send(events)

    def _track(self, arrived: float, event: Event, events: list[Event]) -> None:
        events += self._stage.substitute(event)
        if not isinstance(event, OdometrySample):
            self._scan_in_ns = event.stamp_ns
            self.health.worked(arrived)

    def _send(self, events: list[Event]) -> None:
        base = self._feed.base_frame
        if events:
            self._tracked.publish(packets.pack((self._run, base, events)))
        for event in events:
            if isinstance(event, OdometrySample):
                # With wheels, `odom` is their frame, and ours needs another name.
                is_on_tf = self._feed.wheels.send_tf(event, base)
                frame = ODOM_FRAME if is_on_tf else topics.FUSED_ODOMETRY
                self._output.publish(event, frame, base, self._stage.costs)
            else:
                self._scan_out_ns = event.stamp_ns
        if self._scan_out_ns < self._scan_in_ns:
            self.hurry()  # The wheels are otherwise read only with a scan, or once a tick.
        if self._stage.warning:
            self.health.warn("tracking", self._stage.warning)
        self.health.report_drops(self._stage.dropped)


def _order(item: tuple[float, Event]) -> tuple[int, bool]:
    """By stamp, and of equal stamps the wheels first."""
    return item[1].stamp_ns, not isinstance(item[1], OdometrySample)


def main() -> None:
    spin(OdometryNode)
