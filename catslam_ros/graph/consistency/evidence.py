"""The one rule for accepting closures: three kinds of evidence, in nats, must add up to enough."""

import math

from catslam_ros.arrays import Array
from catslam_ros.records.closures import Appearance

ENOUGH_NATS = 2.0
MIN_LEAD_NATS = -4.0
"""The lead of a place that the detector has not yet noticed. A lower one says no more."""
MAX_SHAPE_NATS = 2.0
"""Aisles are alike from end to end, so no number of scans outweighs odometry that disagrees."""
MIN_BASELINE_M = 0.25
OPEN_CLUSTERS = 4
"""How many of the latest pending clusters a closure may continue."""
MAX_PENDING = 500
"""Closures that a cluster outside the graph holds back. It drops the oldest beyond that."""
PATIENCE = 20
"""Keyframes for which a cluster outside the graph waits for its next closure."""


class Support:
    """The running sum of the evidence of appearance, for one cluster of closures that agree.

    The lead already accumulates along the path, so only its peak counts. Each independent view adds
    its agreement. Verification adds nothing by itself, since look-alikes pass it too.
    """

    def __init__(self) -> None:
        self._lead_nats = MIN_LEAD_NATS
        self._view_nats = 0.0
        self._matches: set[int] = set()
        self._position: Array | None = None
        self._shape_nats = 0.0
        self._is_shape_only = True

    def add(self, match: int, seen: Appearance, position: Array | None = None) -> None:
        """`position` is the robot's by odometry, if that is in metres."""
        self._lead_nats = max(self._lead_nats, seen.lead_nats)
        self._is_shape_only &= seen.is_shape_only
        last = self._position
        moved = position is None or last is None or math.dist(position, last) >= MIN_BASELINE_M
        # A scan is matched with all the keyframes around its match, so only its own place counts.
        if moved and (seen.is_shape_only or match not in self._matches):
            if seen.is_shape_only:
                self._shape_nats = min(self._shape_nats + seen.view_nats, MAX_SHAPE_NATS)
            else:
                self._view_nats += seen.view_nats
            self._matches.add(match)
            self._position = position

    def margin_nats(self, odometry_nats: float = 0.0) -> float:
        """The cluster is accepted if this is not negative."""
        # Scans are matched where the graph predicts them, and their twins are often next door. So
        # agreeing with the odometry earns them nothing.
        odometry_nats = min(odometry_nats, 0.0) if self._is_shape_only else odometry_nats
        return self._lead_nats + self._view_nats + self._shape_nats + odometry_nats - ENOUGH_NATS
