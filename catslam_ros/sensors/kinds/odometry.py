"""Odometry, which gives each frame its pose and tells where a session must end."""

import logging
from collections import deque
from collections.abc import Iterator

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.odometry.breaks import BreakDetector
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import OdometrySample
from catslam_ros.sensors import encoding, messages
from catslam_ros.sensors.buffers import MEMORY_NS, Buffer
from catslam_ros.sensors.encoding import BASE_FRAME, ODOM_FRAME, new
from catslam_ros.sensors.frames import FrameTree
from catslam_ros.sensors.gaps import GapDetector
from catslam_ros.sensors.kinds.kind import Input, Kind, Reading

log = logging.getLogger(__name__)

MAX_SAMPLES, MAX_BREAKS = 20_000, 40


class OdometryBuffer(Buffer[OdometrySample]):
    """The recent track, with its jumps and gaps. Its events are the samples with a covariance."""

    def __init__(self) -> None:
        super().__init__(MAX_SAMPLES)
        self.track = OdometryTrack()
        self.odometer = GapDetector()
        self._breaks = BreakDetector()
        self._jumps: deque[tuple[int, int]] = deque(maxlen=MAX_BREAKS)
        """The stamps on either side of each jump that no frame has passed."""
        self._gap_ends_ns: deque[int] = deque(maxlen=MAX_BREAKS)
        self._unbroken_since_ns = 0

    def add(self, event: OdometrySample) -> str:
        last_ns = self.track.last_ns or 0
        continuity = self._breaks.add(event.stamp_ns, event.xyz_quat, event.is_unrelated)
        if continuity.fault:
            return continuity.fault
        self.track.add(event.stamp_ns, event.xyz_quat)
        self.odometer.add(event)
        if continuity.break_reason:
            # Formatted here, since a node logs only one line of each format at a time.
            text = f"the odometry {continuity.break_reason}, so a new session starts"
            log.warning(text)
            self._jumps.append((last_ns, event.stamp_ns))
        elif event.step_covariance is not None:
            super().add(event)
        if continuity.follows_gap:
            log.warning("no odometry came for %.1f s", (event.stamp_ns - last_ns) / 1e9)
            self._gap_ends_ns.append(event.stamp_ns)
        return ""

    def advance(self, stamp_ns: int) -> None:
        self.track.forget_before(max(stamp_ns - MEMORY_NS, self._unbroken_since_ns))

    def take(self, stamp_ns: int) -> list[OdometrySample]:
        due = []
        while self.events and self.events[0].stamp_ns <= stamp_ns:
            due.append(self.events.popleft())
        return due

    def pass_jumps(self, stamp_ns: int) -> bool:
        """Whether the odometry has jumped, between the last call and this stamp."""
        before_ns = self._unbroken_since_ns
        while self._jumps and self._jumps[0][1] <= stamp_ns:
            self._unbroken_since_ns = self._jumps.popleft()[1]
        return self._unbroken_since_ns != before_ns

    def is_mid_jump(self, stamp_ns: int) -> bool:
        return bool(self._jumps) and self._jumps[0][0] < stamp_ns

    def pass_gaps(self, stamp_ns: int) -> bool:
        """Whether a silence has ended, between the last call and this stamp."""
        count = len(self._gap_ends_ns)
        while self._gap_ends_ns and self._gap_ends_ns[0] <= stamp_ns:
            self._gap_ends_ns.popleft()
        return len(self._gap_ends_ns) < count


class OdometryReader:
    """A converter from the poses on one topic to samples of `odom_from_base`.

    A pose with NaN or a zero quaternion is passed on, since a long run of them ends the session.
    """

    def __init__(self, topic: str, frames: FrameTree, base_frame: str) -> None:
        """With no `base_frame`, the base is the frame that the odometry moves."""
        self._topic = topic
        self._frames = frames
        self._is_base_given = bool(base_frame)
        self.base_frame = base_frame.lstrip("/")
        self.frame = "odom"
        """The parent frame of the last sample."""

    def moves_base(self, child: str) -> bool:
        """Whether a frame that moves on TF is our robot's. With no base given, the first one is."""
        if self._is_base_given:
            return self._frames.mount(child, self.base_frame) is not None
        return self.base_frame in ("", child.lstrip("/"))

    def of_base(self, sample: OdometrySample, parent: str, child: str) -> OdometrySample:
        """`sample` is the pose of `child` in `parent`."""
        self.frame = parent.lstrip("/") or "odom"
        child = child.lstrip("/")
        if not self._is_base_given:
            self.base_frame = child or "base_link"
        child = child or self.base_frame
        if (offset := self._frames.mount(child, self.base_frame)) is None:
            raise CatslamError(
                f"{self._topic} moves '{child}', which has no static transform to "
                f"'{self.base_frame}'; publish one, or unset ros.base_frame"
            )
        if child == self.base_frame or not poses.is_pose(sample.xyz_quat):
            return sample
        pose = poses.from_xyz_quat(sample.xyz_quat) @ poses.from_xyz_quat(offset)
        return OdometrySample(sample.stamp_ns, tuple(poses.to_xyz_quat(pose).tolist()))


def _decode(reading: Reading) -> OdometrySample:
    return OdometrySample(reading.stamps_ns[0], messages.pose_of(reading.messages[0]))


def _encode(sample: OdometrySample, _: encoding.Layout) -> Iterator[encoding.Outgoing]:
    stamp_ns = sample.stamp_ns
    values = sample.xyz_quat
    pose = new("Pose", new("Point", *values[:3]), new("Quaternion", *values[3:]))
    still = new("Twist", *[new("Vector3", 0.0, 0.0, 0.0)] * 2)
    state = new("PoseWithCovariance", pose, np.zeros(36))
    speed = new("TwistWithCovariance", still, np.zeros(36))
    yield "odom", new("Odometry", encoding.header(stamp_ns, ODOM_FRAME), BASE_FRAME, state, speed)
    yield "tf", encoding.transforms(stamp_ns, {BASE_FRAME: (ODOM_FRAME, values)})


_INPUTS = (Input("nav_msgs/msg/Odometry", queue_length=500),)
ODOMETRY = Kind("odometry", OdometrySample, _INPUTS, _decode, _encode, buffer=OdometryBuffer)
