"""Turns the descriptors of a camera that has rolled since it last looked the same way."""

import numpy as np

from catslam_ros.arrays import Array

SAME_DIRECTION = np.cos(np.radians(35))
MIN_ROLL_DEG = 60.0
"""A pitched camera on level ground appears to roll by less than this as its robot turns."""


class RollReference:
    """A record of the attitudes, by odometry, in which one camera first looked each way.

    A hand-held or flying camera may come back to a floor upside down. A first view stays upright,
    so a level robot's descriptors never change.
    """

    def __init__(self) -> None:
        self._attitudes = np.zeros((0, 3, 3))

    def roll_deg(self, odom_from_optical: Array) -> float:
        """The direction in the image of the first such view's rows; 0 if the roll is small."""
        cosines = self._attitudes[:, :, 2] @ odom_from_optical[:, 2]
        if cosines.max(initial=-1) < SAME_DIRECTION:
            self._attitudes = np.concatenate([self._attitudes, [odom_from_optical]])
            return 0.0
        x, y, _ = self._attitudes[np.argmax(cosines >= SAME_DIRECTION), :, 0] @ odom_from_optical
        roll_deg = float(np.degrees(np.arctan2(y, x)))
        return roll_deg % 360 if abs(roll_deg) >= MIN_ROLL_DEG else 0.0
