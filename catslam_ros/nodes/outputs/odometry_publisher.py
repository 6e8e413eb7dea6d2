"""Publishes odometry of our own, with its covariance and its speed."""

import numpy as np
from geometry_msgs.msg import Vector3
from nav_msgs.msg import Odometry

from catslam_ros.geometry import poses
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.nodes.base.stage_node import StageNode
from catslam_ros.odometry.protocol import CovarianceChain
from catslam_ros.records.events import OdometrySample
from catslam_ros.runtime.timing import Costs


class OdometryPublisher:
    """The sender of one stage's samples. `OdometryFeed` reads each step's covariance back."""

    def __init__(self, node: StageNode, topic: str) -> None:
        self._is_lossless = node.config.ros.lossless
        queue = topics.LOSSLESS if self._is_lossless else 100
        self.publisher = node.advertise(Odometry, topic, queue)
        self._costs = node.advertise(Packet, topics.ODOMETRY_COSTS, 100)
        self._covariance = CovarianceChain()
        self._last: OdometrySample | None = None

    def publish(self, sample: OdometrySample, frame: str, base: str, costs: Costs) -> None:
        message = convert.odometry(sample.stamp_ns, frame, base, sample.xyz_quat)
        last = self._last
        self._last = sample
        if sample.is_unrelated:
            # The drift is counted afresh from here, and the leap is no speed.
            self._covariance = CovarianceChain()
            message.twist.covariance = np.diag([np.inf] * 6).ravel()
        elif last and last.stamp_ns >= sample.stamp_ns:  # The clock was reset.
            self._covariance = CovarianceChain()
        elif last and sample.step_covariance is not None:
            pose = poses.from_xyz_quat(sample.xyz_quat)
            elapsed_s = (sample.stamp_ns - last.stamp_ns) / 1e9
            self._covariance.add(pose, sample.step_covariance)
            drift = np.asarray(self._covariance.at(pose))
            message.pose.covariance = convert.pose_with_covariance(pose, drift).covariance
            step = poses.invert(poses.from_xyz_quat(last.xyz_quat)) @ pose
            twist = message.twist.twist
            twist.linear, twist.angular = (
                Vector3(x=x, y=y, z=z)
                for x, y, z in (poses.to_motion(step) / elapsed_s).reshape(2, 3).tolist()
            )
            message.twist.covariance = sample.step_covariance.ravel() / elapsed_s**2
        if self._is_lossless:
            self._costs.publish(packets.pack(costs))
        self.publisher.publish(message)
