"""The odometry node: all that measures motion in; one odometry, and deskewed scans, out."""

import heapq
import secrets
import time
from collections import defaultdict
from functools import partial

from catslam_ros.errors import CatslamError
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.dds import reaches
from catslam_ros.nodes.base.in_flight import InFlight
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.nodes.base.subscription import SILENCE_S
from catslam_ros.nodes.inputs.motion_feed import MotionFeed
from catslam_ros.nodes.inputs.sensor_feed import SensorFeed
from catslam_ros.nodes.outputs.odometry_publisher import OdometryPublisher
from catslam_ros.odometry.laser import noise, tracker  # noqa: F401 (They load before a fork.)
from catslam_ros.odometry.sources import is_fused, source_of, tracks_pairs
from catslam_ros.pipeline.odometry import OdometryStage
from catslam_ros.records.events import Event, OdometrySample, PairFrame, Sensors
from catslam_ros.sensors.encoding import ODOM_FRAME
from catslam_ros.sensors.kinds.table import stream_of
from catslam_ros.sensors.sequencer import Guide

PATIENCE_TICKS, LOSSLESS_PATIENCE_TICKS = 10, 30
"""How long the last scans and pairs wait for the other sensors, once all have gone quiet."""
DISCOVERY_S = 20.0
"""If the back end has not appeared by then, any listener will do."""


class OdometryNode(StageNode):
    """The node of `OdometryStage`. With a stereo or depth camera it is called stereo_odometry."""

    def __init__(self, name: str = "odometry") -> None:
        super().__init__(name)
        self._has_input = self.create_guard_condition(self.guarded(self._work))

    def set_up(self) -> None:
        config = self.config
        ros = config.ros
        self._check_settings()
        self._feed = MotionFeed(self, self._on_event)
        self._camera = None
        if tracks_pairs(config):
            self._camera = SensorFeed(self, self._on_sensors, self._on_image, stereo_only=True)
        self._stage = OdometryStage(config, bool(self._camera), bool(ros.imu_topics), ros.lossless)
        self._topic = topics.VISUAL_ODOMETRY if self._camera else topics.FUSED_ODOMETRY
        self._output = OdometryPublisher(self, self._topic)
        self._tracked = self.advertise(Packet, topics.TRACKED, topics.tracked(ros.lossless))
        self._in_flight = InFlight(self)
        self._run = secrets.randbits(62)
        """It tells word_quantiser when the poses have started afresh."""
        self._queues: defaultdict[str, list[tuple[float, Event]]] = defaultdict(list)
        """By stream, each with its time of arrival."""
        self._quiet_ticks = 0
        self._in_ns = self._out_ns = 0
        self._is_reading = False
        self._is_heard = not ros.lossless

    def connect(self) -> None:
        self._feed.connect()
        if self._camera:
            self._camera.connect()
        if self.config.ros.lossless:
            self._in_flight.connect()

    def tick(self) -> None:
        self.guarded(self._feed.tick)()
        if self._camera:
            self._camera.base_frame = self._feed.wheels.base_frame or self._camera.base_frame
            self.guarded(self._camera.tick)()
        self._work()
        is_lossless = self.config.ros.lossless
        if is_lossless and (self._in_flight.pending()[1] or not self._is_heard):
            return  # The player is waiting for the later stages, and has more to send.
        self._quiet_ticks += 1
        if is_lossless and self._quiet_ticks == PATIENCE_TICKS:
            self._send(self._stage.hurry())
        elif self._quiet_ticks == (LOSSLESS_PATIENCE_TICKS if is_lossless else PATIENCE_TICKS):
            self._send(self._stage.flush())

    def has_drained(self) -> bool:
        self.guarded(self._work)()
        self.guarded(lambda: self._send(self._stage.flush()))()
        return True

    def _check_settings(self) -> None:
        config = self.config
        ros = config.ros
        source = source_of(config)
        if source.needs_pairs and not ros.has_pairs:
            raise CatslamError(
                "ros.stereo is empty; set it to the stereo camera's namespace, or set ros.depth"
            )
        if not is_fused(config):
            raise CatslamError(
                "there is nothing to fuse; set odometry.source to laser, or set ros.imu, for all "
                "the nodes"
            )
        if source.needs_lidar and not ros.clouds:
            raise CatslamError("ros.clouds is empty; set it to the lidar's topic")
        if source.needs_scans and not (ros.scans or ros.clouds):
            raise CatslamError("ros.scans is empty; set it to the laser's topic")

    def _on_sensors(self, sensors: Sensors) -> None:
        assert sensors.stereo
        for stream, queue in list(self._queues.items()):
            if isinstance(queue[0][1], PairFrame):  # They are of the old calibration.
                del self._queues[stream]
        self._stage.use_camera(sensors.stereo)

    def _on_image(self, event: Event) -> None:
        if isinstance(event, PairFrame):
            self._feed.pass_on(event)

    def _on_event(self, event: Event) -> None:
        self._queues[stream_of(event)].append((self.health.arrival, event))
        if not self._is_reading:
            self._has_input.trigger()

    def _work(self) -> None:
        if self.state != "active" or not self._queues:
            return
        since = min(queue[0][0] for queue in self._queues.values())
        if not (self._is_heard or self._has_listeners(since)):
            return
        self._is_heard = True
        # After a stall, one topic's whole queue would come first, and the others would seem silent.
        self._is_reading = True
        self.read_inputs()
        self._is_reading = False
        queues = list(self._queues.values())
        self._queues.clear()
        self._quiet_ticks = 0
        self.health.queued("pairs and scans", sum(map(_measurements, queues)), since)
        events: list[Event] = []
        for arrived, event in heapq.merge(*queues, key=_order):
            self.guarded(partial(self._track, arrived, event, events))()
        self._send(events)

    def _has_listeners(self, since: float) -> bool:
        """A lossless replay sends nothing until DDS has matched the later stages."""
        publisher = self._output.publisher
        # It may have been renamed, so it is known by what it sends.
        ends = self.get_publishers_info_by_topic(self.resolve_topic_name(topics.ACKS))
        waited_s = time.monotonic() - since
        is_reached = bool(ends) and reaches(self, publisher, {end.node_name for end in ends})
        is_reached |= not self._camera or waited_s > DISCOVERY_S
        if is_reached and self._tracked.get_subscription_count():
            return True
        what = "pairs" if self._camera else "scans"
        text = (
            f"holding {what} until word_quantiser and the back end listen, as ros.lossless is set"
        )
        self.health.warn("unheard", text, quiet=waited_s < SILENCE_S)
        return False

    def _track(self, arrived: float, event: Event, events: list[Event]) -> None:
        events += (e for e in self._stage.substitute(event) if not isinstance(e, PairFrame))
        if isinstance(event, PairFrame):  # Tracking is slow, so its pose does not wait for more.
            self._send(events)
            events.clear()
        if not isinstance(event, Guide):
            self._in_ns = event.stamp_ns
            if isinstance(event, PairFrame) or not self._camera:
                self.health.worked(arrived)

    def _send(self, events: list[Event]) -> None:
        base = self._feed.base_frame or (self._camera.base_frame if self._camera else "")
        if events:
            self._tracked.publish(packets.pack((self._run, base, events)))
        for event in events:
            self._out_ns = event.stamp_ns
            if isinstance(event, OdometrySample):
                # With wheels, `odom` is their frame, and ours needs another name.
                is_ours = self._feed.wheels.send_tf(event, base)
                is_ours |= bool(self._camera) and not self._feed.wheels.has_wheels
                frame = ODOM_FRAME if is_ours else self._topic
                self._output.publish(event, frame, base, self._stage.costs)
        if self._out_ns < self._in_ns:
            self.hurry()  # The wheels are otherwise read only with a scan, or once a tick.
        for sensor, text in self._stage.warnings.items():
            self.health.warn(sensor, text)
        self.health.show_faults(self._stage.findings)
        self.health.report_drops(self._stage.dropped)


def _measurements(queue: list[tuple[float, Event]]) -> int:
    return 0 if isinstance(queue[0][1], Guide) else len(queue)


def _order(item: tuple[float, Event]) -> tuple[int, bool]:
    """By stamp, and of equal stamps the wheels and the IMU first."""
    return item[1].stamp_ns, not isinstance(item[1], Guide)


def main() -> None:
    spin(OdometryNode)
