"""The parallax between consecutive keyframes, which measures how near the scene is."""

from collections import deque
from statistics import median

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import bearings_in_base
from catslam_ros.records.keyframes import Keyframe

WINDOW_KEYFRAMES = 5
MIN_MATCHES = 10
MIN_TRAVEL_M = 0.1
"""Over less, as in a turn on the spot, the parallax is mostly the odometry's error in rotation."""


class ParallaxGauge:
    """A running estimate of the parallax of a metre's travel, which is about one over the depth."""

    def __init__(self) -> None:
        self._steps: deque[tuple[float, float]] = deque(maxlen=WINDOW_KEYFRAMES)
        self.rad_per_m = 0.0
        """Zero until it is measured. A ratio of sums, so that short steps count little."""

    def add(self, previous: Keyframe, keyframe: Keyframe, rows: tuple[Array, Array]) -> None:
        """`rows` are the distinct matches between the two keyframes' features."""
        if keyframe.motion != "metric" or not all(c.calibrated for c in keyframe.rig):
            return
        if len(rows[0]) < MIN_MATCHES:
            return
        step = poses.invert(previous.odom_from_base) @ keyframe.odom_from_base
        before = _bearings(previous, rows[0])
        after = _bearings(keyframe, rows[1]) @ step[:3, :3].T
        parallax_rad = median(np.linalg.norm(after - before, axis=1).tolist())
        self._steps.append((parallax_rad, poses.distance_m(step)))
        total_rad, moved_m = map(sum, zip(*self._steps, strict=True))
        self.rad_per_m = total_rad / max(moved_m, MIN_TRAVEL_M)


def _bearings(keyframe: Keyframe, rows: Array) -> Array:
    features = keyframe.features
    return bearings_in_base(keyframe.rig, features.cameras[rows], features.pixels[rows])
