"""Odometry messages and transforms, as poses of the base frame."""

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.records.events import OdometrySample
from catslam_ros.sensors.frames import FrameTree


class OdometryReader:
    """A converter from the poses on one topic to samples of `odom_from_base`.

    A pose with NaN or a zero quaternion is passed on, since a long run of them ends the session.
    """

    def __init__(self, topic: str, frames: FrameTree, base_frame: str) -> None:
        """With no `base_frame`, the base is the frame that the odometry moves."""
        self._topic, self._frames, self._is_base_given = topic, frames, bool(base_frame)
        self.base_frame = base_frame.lstrip("/")
        self.frame = "odom"
        """The parent frame of the last sample."""

    def moves_base(self, child: str) -> bool:
        """Whether a frame that moves on TF is our robot's. With no base given, the first one is."""
        if self._is_base_given:
            return self._frames.mount(child, self.base_frame) is not None
        return self.base_frame in ("", child.lstrip("/"))

    def sample(
        self, stamp_ns: int, parent: str, child: str, values: tuple[float, ...]
    ) -> OdometrySample:
        self.frame, child = parent.lstrip("/") or "odom", child.lstrip("/")
        if not self._is_base_given:
            self.base_frame = child or "base_link"
        child = child or self.base_frame
        if (offset := self._frames.mount(child, self.base_frame)) is None:
            raise CatslamError(
                f"{self._topic} moves '{child}', which has no static transform to "
                f"'{self.base_frame}'; publish one, or unset ros.base_frame"
            )
        if child != self.base_frame and poses.is_pose(values):
            pose = poses.from_xyz_quat(values) @ poses.from_xyz_quat(offset)
            values = tuple(poses.to_xyz_quat(pose).tolist())
        return OdometrySample(stamp_ns, values)
