"""Listens for a robot's own odometry, and sends odom -> base only while it has none."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.base.subscription import Input
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.events import OdometrySample
from catslam_ros.sensors import messages, topic_names
from catslam_ros.sensors.encoding import BASE_FRAME, ODOM_FRAME
from catslam_ros.sensors.frames import FrameTree
from catslam_ros.sensors.kinds.odometry import ODOMETRY, OdometryReader

LISTENING_S = 3.0
"""DDS can take seconds to find a publisher, so no TF is sent any sooner after the start."""
TOPIC_FIRST_S = 1.0
"""An EKF may own TF, so that is followed only if the wheels' topic stays silent for this long."""


class WheelFinder:
    """The source of the wheels' samples, from their topic or else from TF, if there are any."""

    def __init__(self, node: StageNode, on_sample: Callable[[OdometrySample], None]) -> None:
        ros = node.config.ros
        self._node = node
        self._on_sample = on_sample
        self._topic = ros.odometry_topic
        self._frames = FrameTree()
        """Without what we send ourselves."""
        self._reader = OdometryReader(self._topic, self._frames, ros.base_frame)
        source = source_of(node.config)
        self.is_expected = self.has_wheels = ros.wheels or source.is_external
        self._is_sought = source.needs_scans
        """Beside a camera alone, `ros.wheels` says whether there are any."""
        self.laser_frame = ""
        """Set it from a scan. It tells our robot from the others on TF."""
        self._tf = node.advertise(TFMessage, topics.TF, 100)
        self._sent: deque[tuple[int, tuple[float, ...]]] = deque(maxlen=1000)
        self._on_tf_since: float | None = None

    @property
    def base_frame(self) -> str:
        """Empty until the settings, the wheels or `keep_base` have named it."""
        is_open = self._is_sought or self.is_expected
        return self._reader.base_frame or ("" if is_open else BASE_FRAME)

    def keep_base(self, frame: str) -> None:
        """From now on the samples are of this frame, whichever one the wheels move."""
        self._reader = OdometryReader(self._topic, self._frames, frame)

    def connect(self) -> None:
        node = self._node
        self._since = time.monotonic()
        length = ODOMETRY.inputs[0].queue_length
        is_tf = topic_names.is_tf(self._topic)
        node.listen(TFMessage, topics.TF_STATIC, self._on_static, topics.latched(100))
        self._moving: Input | None = None
        self._wheels = None
        self._is_topic_heard = False
        if not (self._is_sought or self.is_expected):
            return
        self._moving = node.take_input(
            TFMessage, self._topic if is_tf else topics.TF, self._on_transforms, length,
            optional=not (is_tf and self.has_wheels), lazy=True,
        )  # fmt: skip
        if not is_tf:
            self._wheels = node.take_input(
                Odometry, self._topic, self._on_odometry, length, not self.has_wheels, lazy=True
            )

    def tick(self) -> None:
        if self._wheels and not self.has_wheels and self._node.count_publishers(self._wheels.name):
            self.has_wheels = True
            self._wheels.expect()
        if self._moving and self._is_topic_heard:  # /tf is costly to follow in Python.
            self._node.drop_input(self._moving)
            self._moving = None

    def send_tf(self, sample: OdometrySample, base: str) -> bool:
        """Send this pose on TF, unless that is the robot's job. Says whether it was sent."""
        if self.has_wheels or (self._is_sought and time.monotonic() - self._since < LISTENING_S):
            return False
        # A frame has one parent, so the link goes to the top of the robot, as to base_footprint.
        top = self._frames.lineage(base)[-1]
        base_from_top = self._frames.mount(base, top)
        is_placed = topic_names.is_odom_frame(top) or top == self._node.config.ros.map_frame
        if base_from_top is None or is_placed:
            return False
        pose = poses.from_xyz_quat(sample.xyz_quat) @ poses.from_xyz_quat(base_from_top)
        link = convert.transform(sample.stamp_ns, ODOM_FRAME, top, poses.to_xyz_quat(pose).tolist())
        self._sent.append((sample.stamp_ns, messages.pose_of(link)))
        self._tf.publish(TFMessage(transforms=[link]))
        return True

    def _on_static(self, message: TFMessage) -> None:
        self._frames.add_message(message, static=True)

    def _on_odometry(self, message: Odometry) -> None:
        assert self._wheels
        self._wheels.expect()
        self.has_wheels = self._is_topic_heard = True
        self._on_sample(self._read(message))

    def _on_transforms(self, message: TFMessage) -> None:
        for item in message.transforms:
            stamp_ns = messages.stamp_ns(item)
            pose = messages.pose_of(item)
            parent = item.header.frame_id
            if parent == ODOM_FRAME and (stamp_ns, pose) in reversed(self._sent):
                continue
            self._frames.add(parent, item.child_frame_id, pose, False, stamp_ns)
            if topic_names.is_odom_frame(parent) and self._is_our_robot(item.child_frame_id):
                self.has_wheels = True
                self._follow(item)

    def _is_our_robot(self, frame: str) -> bool:
        if known := self.base_frame or self.laser_frame:
            return self._frames.mount(frame, known, jointed=True) is not None
        return self.has_wheels or self._wheels is None

    def _follow(self, link: Any) -> None:
        if self._is_topic_heard:
            return
        sample = self._read(link)
        self._on_tf_since = self._on_tf_since or time.monotonic()
        if self._wheels is None or time.monotonic() - self._on_tf_since > TOPIC_FIRST_S:
            self._on_sample(sample)

    def _read(self, message: Any) -> OdometrySample:
        sample = OdometrySample(messages.stamp_ns(message), messages.pose_of(message))
        return self._reader.of_base(sample, message.header.frame_id, message.child_frame_id)
