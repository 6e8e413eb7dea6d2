"""The word_quantiser node: images, scans and odometry in, keyframes out."""

import logging
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial

from rclpy.exceptions import InvalidHandle
from std_msgs.msg import Empty
from std_srvs.srv import Trigger

from catslam_ros.appearance.patch_queue import PatchQueue
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.in_flight import InFlight
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.nodes.inputs.odometry_feed import OdometryFeed
from catslam_ros.nodes.inputs.sensor_feed import SensorFeed
from catslam_ros.odometry.protocol import UNRELATED
from catslam_ros.odometry.sources import is_fused, source_of, tracks_pairs
from catslam_ros.pipeline.word_quantiser import WordQuantiser
from catslam_ros.records.events import Event, OdometrySample, Sensors
from catslam_ros.sensors.clock import RESET_NS
from catslam_ros.sensors.kinds.cameras import DEPTH, STEREO
from catslam_ros.sensors.kinds.odometry import ODOMETRY
from catslam_ros.sensors.kinds.table import stream_of
from catslam_ros.storage.model_file import load_model
from catslam_ros.storage.vocabulary_file import vocabulary_for

log = logging.getLogger(__name__)

MAX_ARRIVALS = 1000
PATIENCE_TICKS, LOSSLESS_PATIENCE_TICKS = 10, 30
"""How long a frame waits for a laser or a stereo camera that has gone quiet."""


class WordQuantiserNode(StageNode):
    """The node that reads the sensors, and makes keyframes of them."""

    def __init__(self) -> None:
        super().__init__("word_quantiser")
        self._paused = False
        self._patched = self.create_guard_condition(self.guarded(self._on_patches))
        for name in "pause", "resume":
            self.create_service(Trigger, name, partial(self._on_pause, name == "pause"))
        self.create_service(Trigger, "new_session", self._on_new_session)

    def set_up(self) -> None:
        has_camera = self.config.ros.has_camera
        self._vocabulary = vocabulary_for(self.config.words.vocabulary, has_camera)
        self._model = load_model(self.config) if has_camera else None
        self._feed = SensorFeed(self, self._on_sensors, self._on_event)
        self._odometry = OdometryFeed(self, self._on_odometry)
        self._odometry_run: int | None = None
        """That of the odometry node's last sample."""
        self._followed_ns = 0
        """The stamp of the last sample that came on a topic of type Odometry."""
        self._stage: WordQuantiser | None = None
        self._quiet_ticks: Counter[str] = Counter()
        self._held_ticks = 0
        self._paused = False
        self._arrivals: dict[int, float] = {}
        """By the frame's stamp."""
        self._in_flight = InFlight(self, topics.MADE)
        self._is_ending = False
        self._levels_images = True
        self._described = self.advertise(Packet, topics.DESCRIBED, topics.CHAIN)
        self._words = self.advertise(Packet, topics.WORDS, topics.CHAIN)
        self._rectified_pairs = self.advertise(
            Packet, topics.RECTIFIED_PAIRS, topics.rectified_pairs(self.config.ros.lossless)
        )

    def connect(self) -> None:
        self._feed.connect()
        self._in_flight.connect()
        self.listen(Packet, topics.LEVELS_IMAGES, self._on_levels_images, topics.latched())
        if not self.config.ros.lossless:  # A replay's keyframes depend on the recording alone.
            self.listen(Empty, topics.KEYFRAME_WANTED, self._on_keyframe_wanted, 1)
        source = source_of(self.config)
        is_lossless = self.config.ros.lossless
        # Any node may send visual_odom, which is followed until our own is heard.
        self._follows_topic = source.needs_pairs and not is_lossless
        if is_fused(self.config):
            queue = topics.tracked(is_lossless)
            is_named = not tracks_pairs(self.config)
            self.listen(Packet, topics.TRACKED, self._on_tracked, queue, names_sender=is_named)
        if self._follows_topic or (source.is_metric and not is_fused(self.config)):
            self._odometry.connect()

    def tick(self) -> None:
        if self._paused:
            self.health.warn("paused", "paused: no keyframes are made until resume is called")
        if self._follows_topic and self._odometry_run is not None:
            self._follows_topic = False
            self.drop_input(self._odometry.input)
        self.guarded(self._feed.tick)()
        if self._stage is None:
            return
        patience = LOSSLESS_PATIENCE_TICKS if self.config.ros.lossless else PATIENCE_TICKS
        for stream in self._stage.synchroniser.awaited():
            self._quiet_ticks[stream] += 1
            if stream != ODOMETRY.name and self._quiet_ticks[stream] > patience:
                self._stage.synchroniser.give_up_on(stream)
        self._held_ticks = self._held_ticks + 1 if self._stage.synchroniser.clock.is_holding else 0
        if self._held_ticks > LOSSLESS_PATIENCE_TICKS:
            self._stage.synchroniser.confirm_jump()
        self._work(self._stage)

    def has_drained(self) -> bool:
        if self._stage and not self._is_ending:
            self._stage.synchroniser.flush()
            self.guarded(self._work)(self._stage)
        self._is_ending = True
        self._in_flight.announce((), is_last=True)
        return self._in_flight.has_drained()

    def tear_down(self) -> None:
        if self._is_ending and (count := len(self._in_flight.pending()[1])):
            log.warning("ending while %d keyframes have yet to reach the map", count)

    def _on_pause(
        self, pause: bool, _request: object, response: Trigger.Response
    ) -> Trigger.Response:
        if self.state != "active":
            response.message = f"word_quantiser is {self.state}; activate it first"
        elif pause == self._paused:
            response.message = "already paused; call resume" if pause else "not paused"
        else:
            self._paused = pause
            response.success = True
            response.message = "paused" if pause else "resumed"
        return response

    def _on_new_session(self, _request: object, response: Trigger.Response) -> Trigger.Response:
        if self.state != "active":
            response.message = f"word_quantiser is {self.state}; activate it first"
        elif self._stage is None:
            response.message = "no image or scan has come yet; call it again once they do"
        else:
            self._stage.synchroniser.start_session()
            response.success = True
            response.message = "the next frame starts a session"
        return response

    def _on_keyframe_wanted(self, _message: Empty) -> None:
        if self._stage:
            self._stage.is_keyframe_wanted = True

    def _on_levels_images(self, message: Packet) -> None:
        self._levels_images = packets.unpack(message)

    def _on_sensors(self, sensors: Sensors) -> None:
        if not sensors.rig and len(sensors.lasers) > 1 and not self.config.ros.lossless:
            sensors = replace(sensors, pacer=ODOMETRY.name)  # So that either laser may fail.
        is_live = not self.config.ros.lossless
        self._patches = PatchQueue(self._model, is_live, self._wake)
        self._stage = WordQuantiser(self.config, self._vocabulary, sensors, self._patches, is_live)

    def _wake(self) -> None:
        with suppress(InvalidHandle):  # The model may finish after the node has ended.
            self._patched.trigger()

    def _on_patches(self) -> None:
        if self.state == "active" and self._stage:
            self._work(self._stage)

    def _on_odometry(self, sample: OdometrySample) -> None:
        if self._odometry_run is None:
            self._followed_ns = sample.stamp_ns
            self._feed.base_frame = self._odometry.reader.base_frame
            self._feed.pass_on(sample)

    def _on_tracked(self, message: Packet) -> None:
        run, self._feed.base_frame, events = packets.unpack(message)
        for event in events:
            if self._followed_ns and 0 <= self._followed_ns - event.stamp_ns < RESET_NS:
                self._odometry_run = run  # It has come on the topic already.
                continue
            self._followed_ns = 0
            if not isinstance(event, OdometrySample) or run == self._odometry_run:
                self._feed.pass_on(event)
                continue
            is_restart = self._odometry_run is not None
            self._odometry_run = run
            if is_restart:
                log.warning("the odometry node has started again")
            self._feed.pass_on(replace(event, step_covariance=UNRELATED) if is_restart else event)

    def _on_event(self, event: Event) -> None:
        assert self._stage
        stream = stream_of(event)
        # The odometry is still followed, so that a reset during the pause is noticed.
        if self.is_interrupted or (self._paused and stream != ODOMETRY.name):
            return
        if stream == self._stage.synchroniser.pacer:
            self._arrivals[event.stamp_ns] = self.health.arrival
            if len(self._arrivals) > MAX_ARRIVALS:  # Those of dropped frames are never taken.
                del self._arrivals[next(iter(self._arrivals))]
        del self._quiet_ticks[stream]
        self._stage.synchroniser.add(event)
        self._work(self._stage)

    def _work(self, stage: WordQuantiser) -> None:
        shows = self.config.ros.lossless or self._rectified_pairs.get_subscription_count() > 0
        stage.wants_rectified_pairs = shows
        stage.describer.levels_images = self._levels_images
        for frame in stage.frames():
            if frame.keyframe:
                self._in_flight.announce([frame.serial], self._is_ending)
            if frame.keyframe and shows:
                self._rectified_pairs.publish(packets.pack((frame.stamp_ns, frame.rectified_pairs)))
            # Only a replay's drive log has a use for the frames between keyframes.
            if frame.keyframe or self.config.ros.lossless:
                frame = replace(frame, base_frame=self._feed.base_frame, rectified_pairs=())
                self._described.publish(packets.pack(frame))
                self._words.publish(packets.pack(frame.for_detector()))
            self.health.worked(self._arrivals.pop(frame.stamp_ns, self.health.arrival))
        if held := self._patches.held:
            self._in_flight.announce(held, self._is_ending)
        self.health.show_faults(stage.findings)
        self.health.report_drops(stage.synchroniser.dropped)
        if set(stage.synchroniser.awaited()) - {ODOMETRY.name, STEREO.name, DEPTH.name}:
            self.hurry()  # Devices are otherwise read only once a tick.


def main() -> None:
    spin(WordQuantiserNode)
