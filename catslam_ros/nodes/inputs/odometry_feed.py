"""Odometry from a topic or from TF, as poses of the base frame."""

import time
from collections.abc import Callable

import numpy as np
from nav_msgs.msg import Odometry
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.base.subscription import SILENCE_S
from catslam_ros.nodes.inputs.static_frames import static_frames
from catslam_ros.records import OdometrySample
from catslam_ros.sensors import messages

DEPTH = 500


class OdometryFeed:
    """Gives the odometry that the graph corrects, or with `wheels` the robot's own."""

    def __init__(
        self, node: StageNode, on_sample: Callable[[OdometrySample], None], wheels: bool = False
    ) -> None:
        self._node, self._on_sample = node, on_sample
        self._is_ours = node.config.odometry_source == "stereo" and not wheels
        self.topic = topics.VISUAL_ODOMETRY if self._is_ours else node.config.ros.odometry_topic
        self.frame = "odom"
        self.base_frame = node.config.ros.base_frame.lstrip("/")
        """Of the last sample."""
        self._last_ns: int | None = None

    def connect(self) -> None:
        self._heard = time.monotonic()
        if self._node.config.ros.base_frame:
            self._frames = static_frames(self._node)
        if self.topic.rpartition("/")[2] == "tf":
            self._node.take_input(TFMessage, self.topic, self._on_transforms, DEPTH)
        else:
            self._node.take_input(Odometry, self.topic, self._on_odometry, DEPTH)

    def _on_odometry(self, message: Odometry) -> None:
        stamp_ns, pose, covariance = messages.stamp_ns(message), message.pose.pose, None
        # Other odometries' covariances are too often zero, huge or constant to be believed.
        if self._is_ours and self._last_ns is not None and stamp_ns > self._last_ns:
            elapsed_s = (stamp_ns - self._last_ns) / 1e9
            covariance = np.reshape(message.twist.covariance, (6, 6)) * elapsed_s**2
        self._last_ns = stamp_ns
        values = messages.xyz_quat(pose.position, pose.orientation)
        self._give(message.header, message.child_frame_id.lstrip("/"), values, covariance)

    def _on_transforms(self, message: TFMessage) -> None:
        for item in message.transforms:
            child = item.child_frame_id.lstrip("/")
            if "odom" in item.header.frame_id.rpartition("/")[2] and self._is_our_robot(child):
                self._heard = time.monotonic()
                values = messages.xyz_quat(item.transform.translation, item.transform.rotation)
                self._give(item.header, child, values, None)
        if time.monotonic() - self._heard > SILENCE_S:
            self._node.health.warn(
                "odometry on TF",
                f"{self.topic} has no transform from a frame named like 'odom' to "
                f"'{self.base_frame or 'any frame'}'; check ros.base_frame and ros.odometry_topic",
            )

    def _is_our_robot(self, child: str) -> bool:
        if self._node.config.ros.base_frame:
            return self._frames.mount(child, self.base_frame) is not None
        if self.base_frame not in ("", child):
            self._node.health.warn(
                "two robots",
                f"on {self.topic}, both '{self.base_frame}' and '{child}' move in an odom frame, "
                "and the first is followed; choose with ros.base_frame",
            )
        return self.base_frame in ("", child)

    def _give(
        self, header: Header, child: str, values: tuple[float, ...], covariance: Array | None
    ) -> None:
        self.frame = header.frame_id or "odom"
        if not self._node.config.ros.base_frame:
            self.base_frame = child or "base_link"
        elif child not in ("", self.base_frame) and poses.is_pose(values):
            if (offset := self._frames.mount(child, self.base_frame)) is None:
                raise CatslamError(
                    f"{self.topic} moves '{child}', which has no static transform to "
                    f"'{self.base_frame}'; publish one, or unset ros.base_frame"
                )
            pose = poses.from_xyz_quat(values) @ poses.from_xyz_quat(offset)
            values = tuple(poses.to_xyz_quat(pose).tolist())
        stamp_ns = header.stamp.sec * 10**9 + header.stamp.nanosec
        self._on_sample(OdometrySample(stamp_ns, values, covariance))
