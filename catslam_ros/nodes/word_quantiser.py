"""The word_quantiser node: images and odometry in, keyframes out."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np
from nav_msgs.msg import Odometry

from catslam_ros.geometry.clouds import Scan
from catslam_ros.msg import Packet
from catslam_ros.nodes import packets, topics
from catslam_ros.nodes.sensor_feed import SensorFeed
from catslam_ros.nodes.stage_node import StageNode, spin
from catslam_ros.pipeline.front_end import FrontEnd
from catslam_ros.pipeline.intake import ODOMETRY, STEREO
from catslam_ros.records import Event, OdometrySample, Sensors, StereoFrame
from catslam_ros.sources import messages
from catslam_ros.storage.vocabulary_file import read_vocabulary

ODOMETRY_DEPTH = 200
PATIENCE_TICKS = 10
"""How long a frame waits for a laser or a stereo camera that has gone quiet."""


class WordQuantiserNode(StageNode):
    def __init__(self) -> None:
        super().__init__("word_quantiser")

    def set_up(self) -> None:
        self._vocabulary = read_vocabulary(self.config.words.vocabulary)
        self._feed = SensorFeed(self, self._on_sensors, self._on_event)
        self._stage: FrontEnd | None = None
        self._quiet_ticks: Counter[str] = Counter()
        self._last_odometry_ns: int | None = None
        self._described = self.advertise(Packet, topics.DESCRIBED, topics.CHAIN)

    def connect(self) -> None:
        self._feed.connect()
        if self.config.is_metric:
            topic = topics.odometry(self.config.odometry_source)
            self.take_input(Odometry, topic, self._on_odometry, ODOMETRY_DEPTH)

    def tick(self) -> None:
        self._feed.tick()
        if self._stage is None:
            return
        for stream in self._stage.intake.awaited():
            self._quiet_ticks[stream] += 1
            if stream != ODOMETRY and self._quiet_ticks[stream] > PATIENCE_TICKS:
                self._stage.intake.give_up_on(stream)
        self._work(self._stage)

    def _on_sensors(self, sensors: Sensors) -> None:
        self._stage = FrontEnd(self.config, self._vocabulary, sensors)

    def _on_odometry(self, message: Odometry) -> None:
        self._feed.base_frame = self._feed.base_frame or message.child_frame_id
        stamp_ns, pose, covariance = messages.stamp_ns(message), message.pose.pose, None
        if self.config.odometry_source == "stereo" and self._last_odometry_ns is not None:
            elapsed_s = (stamp_ns - self._last_odometry_ns) / 1e9
            covariance = np.reshape(message.twist.covariance, (6, 6)) * elapsed_s**2
        self._last_odometry_ns = stamp_ns
        values = messages.xyz_quat(pose.position, pose.orientation)
        self._feed.pass_on(OdometrySample(stamp_ns, values, covariance))

    def _on_event(self, event: Event) -> None:
        assert self._stage
        if isinstance(event, Scan | StereoFrame):
            del self._quiet_ticks[event.sensor if isinstance(event, Scan) else STEREO]
        self._stage.intake.add(event)
        self._work(self._stage)

    def _work(self, stage: FrontEnd) -> None:
        started = time.monotonic()
        for step in stage.steps():
            # Only a replay's drive log has a use for the frames between keyframes.
            if step.keyframe or self.config.ros.lossless:
                self._described.publish(packets.pack(replace(step, base_frame=self._feed.base_frame)))
            self.health.worked(started)
        if dropped := stage.intake.dropped:
            self.health.dropped("frames out of order, or with no odometry at their stamp", dropped)
        if bad := stage.intake.bad_odometry:
            self.health.dropped("odometry that is out of order, NaN or has a zero quaternion", bad)
        stage.intake.dropped = stage.intake.bad_odometry = 0


def main() -> None:
    spin(WordQuantiserNode)
