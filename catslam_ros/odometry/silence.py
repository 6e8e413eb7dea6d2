"""Tells a gap in the odometry from its usual period."""

from collections import deque
from statistics import median

MIN_GAP_NS, GAP_PERIODS = 10**9, 10
"""A gap lasts longer than both of these. The robot may have turned anywhere within it."""


class SilenceDetector:
    """A test of each period between samples against the recent ones."""

    def __init__(self) -> None:
        self._periods_ns: deque[int] = deque(maxlen=15)

    def is_gap(self, period_ns: int) -> bool:
        periods = self._periods_ns
        return (
            period_ns > MIN_GAP_NS and bool(periods) and period_ns > GAP_PERIODS * median(periods)
        )

    def add(self, period_ns: int) -> bool:
        """Take the time since the last sample, and say whether it was a gap."""
        is_gap = self.is_gap(period_ns)
        self._periods_ns.append(period_ns)
        return is_gap
