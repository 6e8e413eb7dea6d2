"""The covariance of a chain of independent steps."""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses


class Drift:
    """An accumulator of odometry covariance over independent steps."""

    def __init__(self) -> None:
        self._odom_from_last = np.eye(4)
        self._covariance: Array | None = None

    def add(self, odom_from_base: Pose, step_covariance: Array) -> None:
        """Take the step that ends at this pose."""
        before = self.at(odom_from_base)
        self._covariance = step_covariance if before is None else before + step_covariance
        self._odom_from_last = odom_from_base

    def at(self, odom_from_base: Pose) -> Array | None:
        """The covariance so far, in the axes of a pose near the last. None before any step."""
        if self._covariance is None:
            return None
        carry = poses.adjoint(poses.invert(odom_from_base) @ self._odom_from_last)
        carried = carry @ self._covariance @ carry.T
        return np.asarray((carried + carried.T) / 2)
