"""Stereo and depth tracking as a source of odometry."""

from typing import TYPE_CHECKING

import numpy as np

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.odometry.protocol import Motion, Odometry
from catslam_ros.records.events import DepthFrame, Event, PairFrame, Sensors

if TYPE_CHECKING:
    from catslam_ros.appearance.static_mask import StaticMask


class VisualOdometry(Odometry):
    """Metric 6-DoF odometry from a stereo or a depth camera."""

    is_metric = has_own_node = needs_pairs = True
    is_planar = False

    def __init__(self, config: Config, sensors: Sensors, mask: "StaticMask | None" = None) -> None:
        # Every node reads the declarations above, and only one should pay for loading the kernels.
        from catslam_ros.odometry.visual.stereo import StereoTracker

        assert sensors.stereo
        self._tracker = StereoTracker(sensors.stereo, config.seed, 6, config.odometry, mask)
        self._odom_from_base = np.eye(4)
        self.state = "tracking"

    def add(self, event: Event, guess: Motion | None = None) -> Motion | None:
        if not isinstance(event, PairFrame):
            return None
        wheels = guess.odom_from_base if guess else None
        second, lag_ns = (
            (event.depth_m, event.lag_ns) if isinstance(event, DepthFrame) else (event.right, 0)
        )
        found = self._tracker.update(event.stamp_ns, event.left, second, wheels, lag_ns)
        step = poses.invert(self._odom_from_base) @ found.odom_from_base
        self._odom_from_base, self.state = found.odom_from_base, found.state
        return Motion.from_covariance(
            event.stamp_ns, found.odom_from_base, step, found.step_covariance
        )
