"""Subscribes to odometry, on a topic or on TF."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from catslam_ros.nodes.base import topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.nodes.base.subscription import SILENCE_S
from catslam_ros.nodes.inputs.tf_listener import TfListener
from catslam_ros.odometry.sources import is_fused, source_of, tracks_pairs
from catslam_ros.records.events import OdometrySample
from catslam_ros.sensors import messages, topic_names
from catslam_ros.sensors.frames import FrameTree
from catslam_ros.sensors.kinds.kind import Reading
from catslam_ros.sensors.kinds.odometry import ODOMETRY, OdometryReader


class OdometryFeed:
    """The source of the odometry that the graph corrects, or with `wheels` of the robot's own."""

    def __init__(
        self, node: StageNode, on_sample: Callable[[OdometrySample], None], wheels: bool = False
    ) -> None:
        self._node = node
        self._on_sample = on_sample
        self._frames = FrameTree()
        source = source_of(node.config)
        self._is_ours = is_fused(node.config) and not wheels
        self._is_optional = wheels and source.needs_scans
        """The odometry node finds out whether there are wheels, and reports their silence."""
        ours = topics.VISUAL_ODOMETRY if tracks_pairs(node.config) else topics.FUSED_ODOMETRY
        self.topic = ours if self._is_ours else node.config.ros.odometry_topic
        self.reader = OdometryReader(self.topic, self._frames, node.config.ros.base_frame)
        self._last_ns: int | None = None

    def connect(self) -> None:
        self._heard = time.monotonic()
        if self._node.config.ros.base_frame:
            TfListener(self._node, self._frames)
        length = ODOMETRY.inputs[0].queue_length
        take = partial(self._node.take_input, optional=self._is_optional, lazy=self._is_optional)
        if topic_names.is_tf(self.topic):
            self.input = take(TFMessage, self.topic, self._on_transforms, length)
        else:
            self.input = take(Odometry, self.topic, self._on_odometry, length)

    def _on_odometry(self, message: Odometry) -> None:
        sample = self._read(message)
        last_ns = self._last_ns
        self._last_ns = sample.stamp_ns
        # Other odometries' covariances are too often zero, huge or constant to be believed.
        if self._is_ours and last_ns is not None and sample.stamp_ns > last_ns:
            elapsed_s = (sample.stamp_ns - last_ns) / 1e9
            covariance = np.reshape(message.twist.covariance, (6, 6)) * elapsed_s**2
            sample = replace(sample, step_covariance=covariance)
        self._on_sample(sample)

    def _on_transforms(self, message: TFMessage) -> None:
        for item in message.transforms:
            if not topic_names.is_odom_frame(item.header.frame_id):
                continue
            if self.reader.moves_base(item.child_frame_id):
                self._heard = time.monotonic()
                self._on_sample(self._read(item))
            elif not self._node.config.ros.base_frame:
                self._node.health.warn(
                    "two robots",
                    f"on {self.topic}, both '{self.reader.base_frame}' and '{item.child_frame_id}' "
                    "move in an odom frame, and the first is followed; choose with ros.base_frame",
                )
        if time.monotonic() - self._heard > SILENCE_S:
            base = self.reader.base_frame or "any frame"
            self._node.health.warn(
                "odometry on TF",
                f"{self.topic} has no transform from a frame named like 'odom' to '{base}'; "
                "check ros.base_frame and ros.odometry_topic",
            )

    def _read(self, message: Any) -> OdometrySample:
        sample = ODOMETRY.decode(Reading(self.topic, [message], [messages.stamp_ns(message)]))
        return self.reader.of_base(sample, message.header.frame_id, message.child_frame_id)
