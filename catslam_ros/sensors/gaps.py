"""Measures how far the robot drives while its camera is silent."""

import math
from collections import deque

from catslam_ros.odometry.breaks import Periods
from catslam_ros.records.events import OdometrySample
from catslam_ros.records.findings import name_fault

MARK_M = 1.0
"""The path is measured in steps of this length, so that jitter adds nothing to it."""
MIN_GAP_M = 3.0
"""A pause in the images is a gap only if the robot drove this far."""


class GapDetector:
    """Measures the distance driven between frames, to tell a gap in the images from a stop."""

    def __init__(self) -> None:
        self._position: tuple[float, ...] | None = None
        self._marks: deque[tuple[int, float]] = deque(maxlen=100_000)
        """The stamp and the length of each step that no frame has yet passed."""
        self._last_ns: int | None = None
        self._periods = Periods(min_gap_ns=0)

    def add(self, sample: OdometrySample) -> None:
        position = sample.xyz_quat[:3]
        self._position = self._position or position
        if (step_m := math.dist(position, self._position)) >= MARK_M:
            self._marks.append((sample.stamp_ns, step_m))
            self._position = position

    def unseen_m(self, stamp_ns: int, frames: str) -> float:
        """Ask once for each frame. It is 0 unless the frame ends a gap in what `frames` names."""
        last_ns = self._last_ns
        self._last_ns = stamp_ns
        driven_m = 0.0
        while self._marks and self._marks[0][0] <= stamp_ns:
            driven_m += self._marks.popleft()[1]
        if last_ns is None:
            return 0.0
        period_ns = stamp_ns - last_ns
        if not self._periods.add(period_ns) or driven_m < MIN_GAP_M:
            return 0.0
        name_fault(
            f"{frames}_silent",
            f"no {frames} came for {period_ns / 1e9:.0f} s, while the robot drove {driven_m:.0f} "
            "m; check the driver and its cable",
        )
        return driven_m
