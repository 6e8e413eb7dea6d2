"""The landmark_slam node: keyframes and stereo pairs in; the path, the pose and map -> odom out."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from visualization_msgs.msg import MarkerArray

from catslam_ros.formats.drafts import user_path
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.nodes.base.stage_node import next_publication, spin
from catslam_ros.nodes.inputs.odometry_feed import OdometryFeed
from catslam_ros.nodes.inputs.sensor_feed import SensorFeed
from catslam_ros.nodes.outputs import landmark_markers
from catslam_ros.nodes.outputs.last_stage import PATH_PERIOD_S, LastStageNode
from catslam_ros.pipeline.landmark_slam import LandmarkSlam, check_new_map, check_stereo
from catslam_ros.records.events import Event, OdometrySample, Sensors
from catslam_ros.records.stages import DescribedFrame
from catslam_ros.runtime.faults import UNANCHORED_WARNING
from catslam_ros.sensors.landmark_pairs import PairBuffer, PosedPair
from catslam_ros.storage.vocabulary_file import read_vocabulary

PATIENCE_TICKS, LOSSLESS_PATIENCE_TICKS = 10, 100
"""How long a keyframe waits for its stereo pair."""
MAX_BEHIND = 10


class LandmarkSlamNode(LastStageNode):
    """The node of the landmark filter. That has its own thread, so TF never waits."""

    def __init__(self) -> None:
        super().__init__("landmark_slam")
        self._thread = ThreadPoolExecutor(1)
        self._jobs: deque[Future[None]] = deque()

    def set_up(self) -> None:
        config = self.config
        ros = self.config.ros
        map_path = user_path(ros.map_file) if ros.map_file else None
        check_stereo(config, ros.has_pairs)
        check_new_map(config, None)
        self._pairs = PairBuffer()
        self._feed = SensorFeed(self, self._on_sensors, self._on_event, stereo_only=True)
        self._odometry = OdometryFeed(self, self._on_odometry)
        super().set_up()
        self._markers = self.advertise(MarkerArray, topics.PARTICLES, 1)
        self._waiting: deque[tuple[float, DescribedFrame]] = deque()
        self._quiet_ticks = 0
        self._shown = 0
        self._next_showing = 0.0
        identity = read_vocabulary(config.words.vocabulary).identity
        opening = self._thread.submit(LandmarkSlam, config, identity, map_path, ros.lossless)
        self._stage = opening.result()

    def connect(self) -> None:
        self._feed.connect()
        self._odometry.connect()
        self.listen(Packet, topics.DESCRIBED, self._on_frame, topics.CHAIN)
        super().connect()

    def tick(self) -> None:
        self.guarded(self._feed.tick)()
        self.guarded(self._correction.tick)()
        self._quiet_ticks += bool(self._waiting)
        self._work()
        if time.monotonic() >= self._next_showing:
            self._next_showing = float("inf")
            self._in_turn(self._show)

    def tear_down(self) -> None:
        self._in_turn(self._show)
        self._thread.submit(self._stage.close).result()
        self._warn_of_left_out()

    def _on_sensors(self, sensors: Sensors) -> None:
        self._pairs.camera = sensors.stereo

    def _on_odometry(self, sample: OdometrySample) -> None:
        self._feed.base_frame = self._odometry.reader.base_frame
        self._on_event(sample)

    def _on_event(self, event: Event) -> None:
        self._pairs.add(event)
        self._work()

    def _on_frame(self, message: Packet) -> None:
        if self._stage.is_done(frame := packets.unpack(message)):
            self._in_turn(partial(self._in_flight.take, frame.serial))
        else:
            self._waiting.append((self.health.arrival, frame))
            self._work()

    def _work(self) -> None:
        lossless = self.config.ros.lossless
        patience = LOSSLESS_PATIENCE_TICKS if lossless else PATIENCE_TICKS
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()  # A crash there is raised here.
        while self._waiting:
            arrived, frame = self._waiting[0]
            if self._pairs.covers(frame.stamp_ns):
                self._quiet_ticks = 0
            elif frame.keyframe and self._quiet_ticks <= patience:
                break
            self._waiting.popleft()
            keeps_up = lossless or len(self._jobs) < MAX_BEHIND
            posed_pair = self._pairs.take(frame) if keeps_up else None
            if frame.keyframe and posed_pair is None:
                why = "whose stereo pair is missing" if keeps_up else "that came too fast"
                self.health.dropped(f"the landmarks of keyframes {why}")
            self._in_turn(partial(self._process, frame, posed_pair, arrived))

    def _in_turn(self, job: Callable[[], None]) -> None:
        self._jobs.append(self._thread.submit(self.guarded(job)))

    def _process(self, frame: DescribedFrame, posed_pair: PosedPair | None, arrived: float) -> None:
        ack = self._stage.process(frame, posed_pair)
        if result := ack.result:
            # The filter never ends a search, so its best guess across a break is sent.
            guess = replace(result, anchored=True)
            self._correction.state.update(frame.stamp_ns, frame.odom_from_base, guess)
            if not result.anchored:
                self.health.warn("anchored", UNANCHORED_WARNING)
        self._acknowledge(frame.serial, ack)
        self.health.worked(arrived)

    def _show(self) -> None:
        started = time.monotonic()
        stamps_ns = self._stage.stamps_ns
        slam = self._stage.filter
        if self._shown != len(stamps_ns):
            self._shown = len(stamps_ns)
            frame = self.config.ros.map_frame
            path = convert.path(frame, stamps_ns, self._stage.path())
            self._trajectory.publish(path)
            if self._markers.get_subscription_count():
                belief = slam.particles, slam.weights, *slam.landmarks()
                self._markers.publish(landmark_markers.belief(path.header, *belief))
        self._next_showing = next_publication(started, PATH_PERIOD_S)


def main() -> None:
    spin(LandmarkSlamNode)
