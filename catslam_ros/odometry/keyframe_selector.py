"""Chooses keyframes by the robot's motion, whichever sensor paces the frames."""

import math
from collections import deque
from itertools import pairwise
from statistics import median

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.planar import se2
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, MotionSource

SPARSE_PERIOD_NS = 600_000_000
SPARSE_SPACING_SHARE = 0.1
LASER_SPACINGS, LASER_TURNS = 2.0, 5.0
"""With no camera, keyframes are so many times further apart, since a scan changes more slowly."""


class KeyframeSelector:
    """It decides when a keyframe is due, and numbers the keyframes."""

    def __init__(self, config: Config, has_camera: bool = True, has_lidar: bool = False) -> None:
        self._config = config.keyframes
        self._has_camera = has_camera
        self._has_lidar = has_lidar
        self._turns = 0
        """Keyframes in a row at one spot. After a whole turn, a laser has seen all there is."""
        self._last: Keyframe | None = None
        self._stamps_ns: deque[int] = deque(maxlen=100)

    def is_due(self, stamp_ns: int, odom_from_base: Pose, parallax_rad_per_m: float = 0.0) -> bool:
        """Whether the robot has moved enough for a new keyframe. Ask once for every frame."""
        if self._last is None:
            self._stamps_ns.append(stamp_ns)
            return True
        if not self._has_camera:
            config = self._config
            limits = LASER_SPACINGS * config.spacing_m, math.radians(LASER_TURNS * config.turn_deg)
            limits = limits[0], (math.inf if self._turns * limits[1] >= math.tau else limits[1])
            if self._has_lidar:  # It may climb, and a fast one's clouds would fill the disk.
                step = poses.invert(self._last.odom_from_base) @ odom_from_base
                moved_m = poses.distance_m(step)
                speed_m_s = moved_m / max(1e-9 * (stamp_ns - self._last.stamp_ns), 1e-9)
                spacing_m = limits[0] * max(math.sqrt(speed_m_s), 1.0)
                return moved_m > spacing_m or poses.angle_rad(step) > limits[1]
            return not se2.are_near(
                se2.of(self._last.odom_from_base), se2.of(odom_from_base), *limits
            )
        self._stamps_ns.append(stamp_ns)
        step = poses.invert(self._last.odom_from_base) @ odom_from_base
        # Spacing grows with speed: a fast robot covers a large area, where dense keyframes add only
        # cost.
        moved_m = poses.distance_m(step)
        speed_m_s = moved_m / max(1e-9 * (stamp_ns - self._last.stamp_ns), 1e-9)
        spacing_m = self._config.spacing_m * max(np.sqrt(speed_m_s), 0.5)
        # Frames at so low a rate were already subsampled, so keep nearly all of them.
        periods_ns = [later - earlier for earlier, later in pairwise(self._stamps_ns)]
        if len(periods_ns) >= 10 and median(periods_ns) > SPARSE_PERIOD_NS:
            spacing_m = SPARSE_SPACING_SHARE * self._config.spacing_m
        # In a near scene, a short move changes the view as much as a turn does.
        turned_deg = np.degrees(np.hypot(poses.angle_rad(step), parallax_rad_per_m * moved_m))
        return bool(moved_m >= spacing_m or turned_deg >= self._config.turn_deg)

    def select(self, stamp_ns: int, odom_from_base: Pose, motion: MotionSource) -> Keyframe:
        """The next keyframe, with nothing yet from any sensor but the odometry."""
        moved_m = poses.distance_m(odom_from_base - self._last.odom_from_base) if self._last else 0
        self._turns = self._turns + 1 if moved_m < self._config.spacing_m / 2 else 0
        index = KeyframeIndex(self._last.index + 1 if self._last else 0)
        self._last = Keyframe(index, stamp_ns, odom_from_base, motion)
        return self._last
