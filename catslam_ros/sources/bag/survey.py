"""One pass over a bag: its topics, their stamps, its calibration, transforms and odometry."""

import logging
import struct
from array import array
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Scan
from catslam_ros.records.events import GnssFix
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors import depth_messages, messages, topic_names
from catslam_ros.sensors.camera_infos import CameraInfos
from catslam_ros.sensors.encoding import CAMERA_INFO, TRANSFORMS
from catslam_ros.sensors.frames import FrameTree
from catslam_ros.sensors.kinds.cameras import IMAGES
from catslam_ros.sensors.kinds.gnss import GNSS
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sensors.kinds.kind import Reading
from catslam_ros.sensors.kinds.odometry import ODOMETRY
from catslam_ros.sensors.kinds.table import device_kinds
from catslam_ros.sources.bag.salvage import Record
from catslam_ros.sources.bag.storage import BagStorage
from catslam_ros.sources.bag.timeline import Timeline, is_shuffled

log = logging.getLogger(__name__)

MAX_LATENCY_SPREAD_S = 0.25
MIN_LIVE_SPAN_S = 1.0
"""A bag that a program converted may have any times of recording. These tell a live one."""
_STAMP_END = 12


@dataclass(eq=False)
class Topic:
    """An index of one topic's messages. It is packed, since a long bag has millions."""

    name: str
    type: str
    count: int = 0
    stamps_ns: "array[int]" = field(default_factory=lambda: array("q"))
    logged_ns: "array[int]" = field(default_factory=lambda: array("q"))
    positions: "array[int]" = field(default_factory=lambda: array("q"))
    """Of each message, among all those of the bag."""
    values: "array[float]" = field(default_factory=lambda: array("d"))
    """For each stamp, odometry's `xyz_quat`, or an IMU's angular velocity and acceleration."""
    fixes: list[GnssFix] = field(default_factory=list)
    shuffled: bool = False
    """Whether the bag holds its messages in no order."""
    first: Any = None
    """The first message that can be decoded."""
    scan: Scan | None = None
    """A laser's first that has a return, or else its last."""
    size: tuple[int, int] = (0, 0)
    """Of the first image that can be decoded."""
    infos: CameraInfos = field(default_factory=lambda: CameraInfos(keeps_first=True))
    """Of a CameraInfo topic."""
    fault: str = "it has no messages"
    """Why none of a camera's or a device's messages can be used. Empty once one can."""

    @property
    def frame(self) -> str:
        """The sensor's frame, or the one that odometry moves."""
        name = getattr(self.first, "child_frame_id", self.first.header.frame_id)
        return str(name).lstrip("/")

    @cached_property
    def latency_s(self) -> float | None:
        """How long after its stamp a message was usually recorded. None if that is not steady."""
        logged_ns = np.array(self.logged_ns, np.int64)
        if not len(logged_ns) or np.ptp(logged_ns) < MIN_LIVE_SPAN_S * 1e9:
            return None
        low, usual, high = np.percentile((logged_ns - self.timeline.stamps_ns) / 1e9, (25, 50, 75))
        return float(usual) if high - low < MAX_LATENCY_SPREAD_S else None

    def clock_fault(self, other: "Topic", tolerance_s: float) -> str:
        """What to say if the times of recording show that two topics have different clocks."""
        ours, theirs = self.latency_s, other.latency_s
        if ours is None or theirs is None or abs(ours - theirs) <= tolerance_s:
            return ""
        side = "behind" if ours > theirs else "ahead of"
        return (
            f"the stamps of {self.name} are {abs(ours - theirs):.1f} s {side} those of "
            f"{other.name}; put both on one clock"
        )

    @cached_property
    def timeline(self) -> Timeline:
        stamps_ns = np.array(self.stamps_ns, np.int64)
        if len(stamps_ns) > 1 and not np.ptp(stamps_ns):
            text = f"{self.name} never changes its stamp; using the times of recording"
            name_fault("stamps", f"{text}, so have its driver stamp it")
            stamps_ns = np.array(self.logged_ns, np.int64)
        return Timeline(self.name, stamps_ns, np.array(self.positions, np.int64), self.shuffled)


class BagSurvey:
    """The index of a whole bag, from which its sensors are chosen before any image is decoded."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.storage = BagStorage(path)
        self.topics: dict[str, Topic] = {}
        self.tf_odometry: dict[str, Topic] = {}
        """The transforms on /tf that lead from an odom frame, as if each were a topic."""
        self.frames = FrameTree(keeps_all=True)
        self._corrupt = self.messages = 0
        self._last_infos: dict[Topic, bytes] = {}
        self._devices = {t: kind for kind in device_kinds().values() for t in kind.types}
        for record in self.storage.records():
            self._add(record)
            self.messages += 1
        topics = [*self.topics.values(), *self.tf_odometry.values()]
        # An IMU has the most messages by far, so its order alone would decide.
        if is_shuffled(topic.stamps_ns for topic in topics if topic.type not in IMU.types):
            for topic in topics:
                topic.shuffled = True
        declared = self.storage.declared
        if not self.messages and declared != 0:
            raise CatslamError(f"{path} has no message that can be read; copy or record it again")
        if declared is not None and self.messages < declared:
            log.warning("%s holds only %d of its %d messages", path, self.messages, declared)
        if self._corrupt:
            log.warning("%s: skipped %d corrupt poses or transforms", path, self._corrupt)

    def of_type(self, *kinds: str) -> list[Topic]:
        """Those that have a readable message, by name."""
        return [
            t for _, t in sorted(self.topics.items()) if t.type in kinds and t.first is not None
        ]

    def _add(self, record: Record) -> None:
        topic = self.topics.get(record.topic)
        if topic is None:
            topic = self.topics[record.topic] = Topic(record.topic, record.type)
        topic.count += 1
        if topic.type in (*ODOMETRY.types, TRANSFORMS):
            try:
                message = self.storage.decode(topic.type, record.raw)
            except CatslamError:
                self._corrupt += 1
                return
            if topic.type == TRANSFORMS:
                self._add_transforms(message, record)
            else:
                self._add_pose(topic, message, record)
        elif topic.type in GNSS.types:
            self._add_fix(topic, record)
        elif topic.type in IMU.types:
            self._add_imu(topic, record)
        elif topic.type in (*IMAGES, CAMERA_INFO, *self._devices):
            self._add_stamp(topic, self._header_stamp_ns(record), record)
            if topic.first is None:
                with suppress(CatslamError):
                    topic.first = self.storage.decode(topic.type, record.raw)
            is_blank = topic.scan is not None and not len(topic.scan.points)
            if topic.type == CAMERA_INFO:
                self._add_info(topic, record)
            elif topic.fault or is_blank:
                self._try_out(topic, record)

    def _add_info(self, topic: Topic, record: Record) -> None:
        """Only one that differs from the last is decoded."""
        if (content := record.raw[_STAMP_END:]) != self._last_infos.get(topic):
            self._last_infos[topic] = content
            with suppress(CatslamError):
                topic.infos.add(messages.camera_info(self.storage.decode(topic.type, record.raw)))

    def _try_out(self, topic: Topic, record: Record) -> None:
        try:
            message = self.storage.decode(topic.type, record.raw)
            if topic.type in IMAGES:
                is_depth = depth_messages.is_only_depth(message)
                decode = depth_messages.depth_values if is_depth else messages.grey_image
                height, width = decode(message).shape
                topic.size = width, height
            else:
                event = self._devices[topic.type].decode(Reading(topic.name, [message], [0]))
                topic.scan = event if isinstance(event, Scan) else None
        except CatslamError as error:
            topic.fault = topic.fault and str(error)
        else:
            topic.fault = ""

    def _header_stamp_ns(self, record: Record) -> int:
        """It follows CDR's four-byte preamble, or ROS 1's sequence number."""
        if len(record.raw) < _STAMP_END:
            return record.logged_ns
        order = "<" if self.storage.is_ros1 or record.raw[1] & 1 else ">"
        seconds, nanoseconds = struct.unpack_from(order + "iI", record.raw, 4)
        return int(seconds * 10**9 + nanoseconds)

    def _add_transforms(self, message: Any, record: Record) -> None:
        is_static = record.topic.endswith("tf_static")
        self.frames.add_message(message, is_static)
        for item in () if is_static else message.transforms:
            parent, child = item.header.frame_id.lstrip("/"), item.child_frame_id.lstrip("/")
            if topic_names.is_odom_frame(parent):
                if (name := f"{record.topic} {parent} -> {child}") not in self.tf_odometry:
                    self.tf_odometry[name] = Topic(name, TRANSFORMS)
                self._add_pose(self.tf_odometry[name], item, record)

    def _add_pose(self, topic: Topic, message: Any, record: Record) -> None:
        topic.first = message if topic.first is None else topic.first
        self._add_stamp(topic, messages.stamp_ns(message), record)
        topic.values.extend(messages.pose_of(message))

    def _add_imu(self, topic: Topic, record: Record) -> None:
        try:
            message = self.storage.decode(topic.type, record.raw)
            topic.first = message if topic.first is None else topic.first
            sample = IMU.decode(Reading(topic.name, [message], [messages.stamp_ns(message)]))
        except CatslamError as error:
            topic.fault = topic.fault and str(error)
            return
        topic.fault = ""
        self._add_stamp(topic, sample.stamp_ns, record)
        topic.values.extend(sample.angular_velocity + sample.acceleration)

    def _add_fix(self, topic: Topic, record: Record) -> None:
        try:
            message = self.storage.decode(topic.type, record.raw)
        except CatslamError:
            self._corrupt += 1
            return
        topic.first = message if topic.first is None else topic.first
        topic.fixes.append(
            GNSS.decode(Reading(topic.name, [message], [messages.stamp_ns(message)]))
        )
        self._add_stamp(topic, topic.fixes[-1].stamp_ns, record)

    def _add_stamp(self, topic: Topic, stamp_ns: int, record: Record) -> None:
        topic.stamps_ns.append(stamp_ns)
        topic.logged_ns.append(record.logged_ns)
        topic.positions.append(self.messages)
