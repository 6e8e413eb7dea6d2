"""`catslam run --ros`: a recording through the nodes, as fast as they go and with nothing lost."""

import logging
import math
import os
import tempfile
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Scan
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import packets, topics
from catslam_ros.nodes.base.dds import make_room_for_images, reaches
from catslam_ros.nodes.base.processes import Processes
from catslam_ros.nodes.replay.player import Player, is_active, topic_settings
from catslam_ros.odometry.sources import is_fused, source_of, tracks_pairs
from catslam_ros.records.events import Event, Frame, GnssFix, ImuSample, OdometrySample, PairFrame
from catslam_ros.records.findings import FAULT_PREFIX, keep_fault
from catslam_ros.records.stages import Acknowledgement
from catslam_ros.sensors.clock import has_looped
from catslam_ros.sensors.frames import IDENTITY
from catslam_ros.sensors.kinds.table import stream_of
from catslam_ros.sensors.sequencer import PATIENCE_NS, Guide, Item, Measurement, Sequencer
from catslam_ros.sensors.synchroniser import Synchroniser
from catslam_ros.sources.recording import Recording

log = logging.getLogger(__name__)

FRAMES_IN_FLIGHT = 6
STALL_S = 180.0
"""Long enough for a node's first start, when Numba compiles its kernels."""
LINGER_S = 0.5
"""For other subscribers to take the last messages."""


def keep_traffic_local() -> None:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.pop("ROS_STATIC_PEERS", None)
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"


def run(
    recording: Recording, config: Config, map_path: Path
) -> Generator[Acknowledgement, None, None]:
    """Yields once for each frame. The map is complete when the iterator ends or is closed."""
    keep_traffic_local()
    settings = {
        "ros.lossless": True,
        "ros.autostart": True,
        "ros.map_file": str(map_path.resolve()),
    }
    config = config.updated(topic_settings(recording) | settings)
    with tempfile.TemporaryDirectory() as folder:
        processes = Processes(config, Path(folder))
        make_room_for_images()
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        try:
            yield from _Lockstep(recording, config, processes).play()
        finally:
            processes.stop()
            rclpy.shutdown()


class _Lockstep(Node):
    """The node that plays a recording, and waits whenever too many frames are in flight."""

    def __init__(self, recording: Recording, config: Config, processes: Processes) -> None:
        super().__init__("catslam_run")
        self._recording = recording
        self._config = config
        self._processes = processes
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self)
        self._player = Player(self, recording, topics.LOSSLESS)
        self._in_flight_ns: deque[int] = deque()
        self._done: deque[Acknowledgement] = deque()
        self._unmapped = 0
        self._posed_ns: int | None = None
        self._active: set[str] = set()
        self._odometry_costs: dict[str, tuple[float, float]] = {}
        self.create_subscription(Packet, topics.ACKS, self._on_ack, topics.CHAIN)
        self.create_subscription(Packet, topics.MAPPED, self._on_mapped, topics.CHAIN)
        self.create_subscription(Packet, topics.ODOMETRY_COSTS, self._on_costs, 1)
        self.create_subscription(DiagnosticArray, topics.DIAGNOSTICS, self._on_diagnostics, 20)

    def play(self) -> Generator[Acknowledgement, None, None]:
        self._wait(self._is_connected, "start")
        # A copy of word_quantiser's synchroniser tells which frames it will pass on, and when.
        config = self._config
        source = source_of(config)
        ahead = Synchroniser(self._recording.sensors, source.is_metric)
        # That depends on when the odometry node gives each pose, so its sequencer is copied too.
        uses = source.needs_scans, tracks_pairs(config)
        sequencer = None
        if is_fused(config):
            sequencer = Sequencer(*uses, on_late=ahead.add, is_lidar=source.needs_lidar)
        last_ns = None
        for event in self._recording.events_with_odometry():
            if has_looped(last_ns, event.stamp_ns) and not isinstance(event, ImuSample | GnssFix):
                yield from self._drain(0)  # Or the new clock could overtake the old on a topic.
            last_ns = last_ns if isinstance(event, ImuSample | GnssFix) else event.stamp_ns
            self._player.publish(event)
            if sequencer and sequencer.takes(event):
                assert isinstance(event, Guide | Measurement)
                self._foresee(ahead, self._poses(sequencer.add(event)))
                self._foresee(ahead, [event] if isinstance(event, PairFrame) else [])
            elif not isinstance(event, ImuSample):
                self._foresee(ahead, [event])
            if stream_of(event) == ahead.pacer:
                # A sensor whose stamps are off makes the node wait for more than the copy does.
                yield from self._drain(FRAMES_IN_FLIGHT, event.stamp_ns if sequencer else None)
        if sequencer:
            self._foresee(ahead, self._poses(sequencer.flush()))
        ahead.flush()
        self._in_flight_ns += (ready.frame.stamp_ns for ready in iter(ahead.take, None))
        dropped = ahead.dropped + sequencer.dropped if sequencer else ahead.dropped
        for what, count in dropped.items():
            log.warning("dropped %d: %s", count, what)
        yield from self._drain(0)
        # The last statuses have the final figures of each fault.
        self._active.clear()
        end = time.monotonic() + LINGER_S
        finders = self._odometry_node | {"word_quantiser"}
        self._wait(lambda: self._active >= finders and time.monotonic() > end, "report")

    def _poses(self, items: Iterable[Item]) -> Iterator[Event]:
        """What the odometry node will send for these, but for the values."""
        for item in items:
            if item is None:
                self._posed_ns = None
            elif not isinstance(item, Guide):
                stamp_ns = item if isinstance(item, int) else item.stamp_ns
                if stamp_ns != self._posed_ns:
                    yield OdometrySample(stamp_ns, IDENTITY)
                self._posed_ns = stamp_ns
                if isinstance(item, Scan):
                    yield item

    def _foresee(self, ahead: Synchroniser, events: Iterable[Event]) -> None:
        for event in events:
            ahead.add(Frame(event.stamp_ns, ()) if isinstance(event, Frame) else event)
            self._in_flight_ns += (ready.frame.stamp_ns for ready in iter(ahead.take, None))

    def _drain(self, most: int, now_ns: int | None = None) -> Iterator[Acknowledgement]:
        """Given `now_ns`, the frames of the last half second need not be done."""
        flying = self._in_flight_ns
        due_ns = math.inf if now_ns is None else now_ns - PATIENCE_NS
        self._wait(lambda: len(flying) <= most or flying[0] >= due_ns, "finish a frame")
        self._wait(lambda: self._unmapped <= most, "map a keyframe")
        while self._done:
            yield self._done.popleft()

    def _wait(self, condition: Callable[[], bool], doing: str) -> None:
        deadline = time.monotonic() + STALL_S
        while not condition():
            self._executor.spin_once(timeout_sec=0.05)
            self._processes.check()
            if time.monotonic() > deadline:
                raise CatslamError(
                    f"the nodes did not {doing} in {STALL_S:.0f} s; check that DDS works on this "
                    "machine, or run without --ros"
                )

    def _is_connected(self) -> bool:
        """Whether every node is active, and each sensor's topic reaches those that need it."""
        if self._active < set(self._processes.running):
            return False
        if self.count_publishers(topics.ACKS) > 1:
            raise CatslamError(
                "other catslam nodes are running here; stop them, or set another ROS_DOMAIN_ID"
            )
        player = self._player
        has_camera = self._recording.rig or self._recording.sensors.depth_cameras
        readers = self._odometry_node | ({"word_quantiser"} if has_camera else set())
        return reaches(self, player.tf_static, readers or {"word_quantiser"}) and all(
            reaches(self, publisher, self._listeners(topic))
            for topic, publisher in (player.publishers | player.imu_publishers).items()
        )

    @property
    def _odometry_node(self) -> set[str]:
        return self._processes.running.keys() & {"odometry", "stereo_odometry"}

    def _listeners(self, topic: str) -> set[str]:
        ros = self._config.ros
        source = source_of(self._config)
        running = self._processes.running.keys()
        if topic in ros.imu or (source.needs_scans and topic in (topics.ODOMETRY, *ros.clouds)):
            return self._odometry_node
        if topic == topics.ODOMETRY:
            first = self._odometry_node or {"word_quantiser"}
            return first | running & {"pose_graph", "landmark_slam"} if source.is_metric else set()
        if topic.startswith(f"{ros.cameras[0] if ros.has_depth else ros.stereo}/"):
            return running & {"stereo_odometry", "word_quantiser", "landmark_slam"}
        return {"word_quantiser"}

    def _on_ack(self, message: Packet) -> None:
        ack: Acknowledgement = packets.unpack(message)
        if ack.stamp_ns in self._in_flight_ns:
            for _ in range(self._in_flight_ns.index(ack.stamp_ns) + 1):
                self._in_flight_ns.popleft()
        ack.costs.update(self._odometry_costs)
        self._done.append(ack)
        if ack.result and "mapper" in self._processes.running:
            self._unmapped += 1

    def _on_mapped(self, _message: Packet) -> None:
        self._unmapped -= 1

    def _on_costs(self, message: Packet) -> None:
        self._odometry_costs = packets.unpack(message)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if (name := status.name.lstrip("/")) in self._processes.running:
                if status.level == DiagnosticStatus.ERROR:
                    raise CatslamError(status.message)
                if is_active(status):
                    self._active.add(name)
                for item in status.values:
                    if item.key.startswith(FAULT_PREFIX):
                        keep_fault(item.key.removeprefix(FAULT_PREFIX), item.value)
