"""The stereo_odometry node: image pairs, or images with depth, in, `visual_odom` out."""

import time
from collections import deque

from tf2_msgs.msg import TFMessage

from catslam_ros.errors import CatslamError
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.dds import reaches
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.nodes.base.subscription import SILENCE_S
from catslam_ros.nodes.inputs.odometry_feed import OdometryFeed
from catslam_ros.nodes.inputs.sensor_feed import SensorFeed
from catslam_ros.nodes.outputs.odometry_publisher import OdometryPublisher
from catslam_ros.pipeline.stereo_odometry import StereoOdometry
from catslam_ros.records.events import Event, OdometrySample, PairFrame, Sensors
from catslam_ros.runtime.faults import TRACKING_WARNINGS

MAX_WAITING = 6
LISTENERS = 2
"""word_quantiser and the last stage. A lossless replay sends nothing until DDS matches both."""
DISCOVERY_S = 20.0
"""If they have not appeared by then, any two listeners will do."""
PATIENCE_TICKS = 3
"""How long a pair waits for wheels that have gone quiet."""


class StereoOdometryNode(StageNode):
    """The node of stereo odometry. Each pair waits briefly for the wheels to reach it."""

    def __init__(self) -> None:
        super().__init__("stereo_odometry")

    def set_up(self) -> None:
        if not self.config.ros.has_pairs:
            raise CatslamError(
                "ros.stereo is empty; set it to the stereo camera's namespace, or set ros.depth"
            )
        self._feed = SensorFeed(self, self._on_sensors, self._on_event, stereo_only=True)
        self._wheel_feed = OdometryFeed(self, self._on_wheels, wheels=True)
        self._stage = StereoOdometry(self.config)
        self._waiting: deque[tuple[float, PairFrame]] = deque()
        self._quiet_ticks = 0
        self._output = OdometryPublisher(self, topics.VISUAL_ODOMETRY)
        self._odometry = self._output.publisher
        self._tf = None if self.config.ros.wheels else self.advertise(TFMessage, topics.TF, 100)

    def connect(self) -> None:
        self._feed.connect()
        if self.config.ros.wheels:
            self._wheel_feed.connect()

    def tick(self) -> None:
        self.guarded(self._feed.tick)()
        self._quiet_ticks += bool(self._waiting)
        if self._waiting:
            self.health.queued("stereo pairs", len(self._waiting), self._waiting[0][0])
        self._work()

    def _on_sensors(self, sensors: Sensors) -> None:
        assert sensors.stereo
        self._waiting.clear()
        self._stage.start(sensors.stereo)

    def _on_wheels(self, sample: OdometrySample) -> None:
        self._feed.base_frame = self._wheel_feed.reader.base_frame
        self._stage.add_wheels(sample)
        self._quiet_ticks = 0
        self._work()

    def _on_event(self, event: Event) -> None:
        if isinstance(event, PairFrame):
            self._waiting.append((self.health.arrival, event))
            self._work()

    def _work(self) -> None:
        while self._waiting and not self._should_wait(*self._waiting[0]):
            arrived, pair = self._waiting.popleft()
            if (sample := self._stage.process(pair)) is None:
                continue
            self._publish(sample)
            self.health.worked(arrived)
            if text := TRACKING_WARNINGS.get(self._stage.state):
                self.health.warn("lost", text)
        self.health.report_drops(self._stage.dropped)

    def _should_wait(self, arrived: float, pair: PairFrame) -> bool:
        ros = self.config.ros
        newest_ns = self._stage.wheels.track.last_ns
        if ros.lossless and not self._stage.last and not self._is_heard(arrived):
            if time.monotonic() - arrived > SILENCE_S:
                who = f"word_quantiser and the back end subscribe to {self._odometry.topic_name}"
                self.health.warn("unheard", f"holding pairs until {who}, as ros.lossless is set")
            return True
        if not ros.wheels or (newest_ns is not None and newest_ns >= pair.stamp_ns):
            return False
        if ros.lossless:
            return self._quiet_ticks <= 10 * PATIENCE_TICKS
        return self._quiet_ticks <= PATIENCE_TICKS and len(self._waiting) <= MAX_WAITING

    def _is_heard(self, since: float) -> bool:
        if time.monotonic() - since > DISCOVERY_S:
            return bool(self._odometry.get_subscription_count() >= LISTENERS)
        names = {  # They may have been renamed, so they are known by what they send.
            end.node_name
            for topic in (topics.DESCRIBED, topics.ACKS)
            for end in self.get_publishers_info_by_topic(self.resolve_topic_name(topic))
        }
        return len(names) >= LISTENERS and reaches(self, self._odometry, names)

    def _publish(self, sample: OdometrySample) -> None:
        # With wheels, `odom` is their frame, and ours needs another name.
        frame = "visual_odom" if self.config.ros.wheels else "odom"
        base = self._feed.base_frame
        self._output.publish(sample, frame, base, self._stage.costs)
        if self._tf:
            motion = convert.transform(sample.stamp_ns, frame, base, sample.xyz_quat)
            self._tf.publish(TFMessage(transforms=[motion]))


def main() -> None:
    spin(StereoOdometryNode)
