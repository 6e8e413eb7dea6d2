"""Subscribes to the lasers, the wheels and the IMU, and turns their messages into events."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.inputs.sensor_feed import NO_LASER_FIX, PATIENCE_TICKS, message_class
from catslam_ros.nodes.inputs.stamps import StampMender
from catslam_ros.nodes.inputs.tf_listener import JointWait, TfListener
from catslam_ros.nodes.inputs.wheel_finder import WheelFinder
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.events import Event, OdometrySample, Sensors
from catslam_ros.sensors import messages
from catslam_ros.sensors.calibration import Calibration
from catslam_ros.sensors.decoding import Stream
from catslam_ros.sensors.encoding import BASE_FRAME
from catslam_ros.sensors.frames import FrameTree
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sensors.kinds.kind import Input, Kind
from catslam_ros.sensors.kinds.lasers import LASER

MAX_HELD = 2000


class MotionFeed:
    """The sensors that measure motion, as a source of events.

    Messages are held until every sensor has been heard and placed, or for two seconds.
    """

    def __init__(self, node: StageNode, on_event: Callable[[Event], None]) -> None:
        ros = node.config.ros
        self._node = node
        self._on_event = on_event
        self.wheels = WheelFinder(node, self._on_wheels)
        self.base_frame = ""
        """That of every event. It is empty while messages are held."""
        lasers = LASER.inputs if source_of(node.config).needs_scans else ()
        self._inputs: dict[str, tuple[Kind[Any], Input]] = {
            topic: (LASER, each) for each in lasers for topic in getattr(ros, each.setting)
        }
        self._inputs |= dict.fromkeys(ros.imu_topics, (IMU, IMU.inputs[0]))
        self._sensor_frames: dict[str, str] = {}
        """By topic, once it has been heard."""
        self._frames = FrameTree()
        self._calibration = Calibration(self._frames, lambda text: node.health.warn(text, text))
        self._joint_wait = JointWait(node, self._frames)
        self._stamps = StampMender(node, "scans")
        self._held = deque[Callable[[], None]](maxlen=None if ros.lossless else MAX_HELD)
        self._ticks = 0
        self._has_heard_wheels = self._is_base_kept = False

    def connect(self) -> None:
        TfListener(self._node, self._frames, self._joint_wait.release)
        self.wheels.connect()
        for topic, (kind, (type_name, _, length)) in self._inputs.items():
            on_message = partial(self._on_message, Stream(kind, topic))
            device = self._node.take_input(
                message_class(type_name), topic, on_message, length, lazy=kind is IMU
            )
            if kind is LASER and self._node.config.ros.has_camera:
                device.fix = NO_LASER_FIX

    def pass_on(self, event: Event) -> None:
        """Hold a camera's event with the rest, if any of those might be left behind."""
        if self._inputs or self._node.config.ros.lossless:
            self._when_ready(partial(self._deliver, event))
        else:
            self._on_event(event)

    def tick(self) -> None:
        self.wheels.tick()
        self._joint_wait.tick()
        self._ticks += bool(self._held)
        if self._held and (self._ticks > PATIENCE_TICKS or self._is_complete()):
            self._use_base(self.wheels.base_frame or BASE_FRAME)
            while self._held:
                self._node.guarded(self._held.popleft())()

    def _is_complete(self) -> bool:
        base = self.wheels.base_frame
        if not base or (self.wheels.is_expected and not self._has_heard_wheels):
            return False
        frames = self._sensor_frames
        return len(frames) == len(self._inputs) and all(
            self._frames.mount(base, frame, jointed=True) for frame in frames.values()
        )

    def _use_base(self, frame: str) -> None:
        self.base_frame = frame
        self._calibration.sensors(frame, (), ())

    def _on_wheels(self, sample: OdometrySample) -> None:
        self._has_heard_wheels = True
        if self.base_frame not in ("", self.wheels.base_frame):
            self._use_base(self.wheels.base_frame)  # The guess fitted no laser.
        self._when_ready(partial(self._deliver, sample))

    def _on_message(self, stream: Stream, message: Any) -> None:
        self._sensor_frames[stream.name] = message.header.frame_id
        if stream.kind is LASER:
            self._stamps.mend(self._node.resolve_topic_name(stream.name), message)
            self.wheels.laser_frame = message.header.frame_id
        elif not messages.stamp_ns(message):  # Its time of arrival is too rough to integrate by.
            self._node.health.dropped(f"samples of {stream.name} that are stamped zero")
            return
        decode = partial(self._decode, stream, message)
        self._when_ready(lambda: self._joint_wait.add(self.base_frame, [message], decode))

    def _when_ready(self, deliver: Callable[[], None]) -> None:
        if self.base_frame:
            deliver()
        else:
            self._held.append(deliver)

    def _decode(self, stream: Stream, message: Any) -> None:
        stamps_ns = [messages.stamp_ns(message)]
        if event := stream.decode([message], stamps_ns, Sensors(()), self._calibration):
            self._deliver(event)

    def _deliver(self, event: Event) -> None:
        if not self._is_base_kept:
            self._is_base_kept = True
            self.wheels.keep_base(self.base_frame)
        self._on_event(event)
