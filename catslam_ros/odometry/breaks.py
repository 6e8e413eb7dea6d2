"""Decides whether odometry ran on unbroken. Every part that needs to know asks here.

After a break (a jump, a reset or a long loss), poses have no known relation to the earlier ones.
After a gap they still have, but the path in between is unknown.
"""

import math
import operator
from collections import deque
from statistics import median
from typing import NamedTuple

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses

MAX_SPEED_M_S = 60.0
MAX_ACCELERATION_M_S2 = 20.0
MAX_TURN_RAD_S = 10.0
# Odometry that is fused with other sensors takes small leaps, and the graph can absorb those.
SLACK_M, SLACK_RAD = 1.5, 1.0
AT_ORIGIN_M = 0.05
MAX_LOST_NS = 500_000_000
"""Odometry that is invalid for longer than this may have missed some motion."""
MIN_GAP_NS, GAP_PERIODS = 10**9, 10
"""A gap lasts longer than both of these."""
MAX_UNWATCHED_S, PARKED_M = 60.0, 1.0
"""Odometry that was not watched for longer is trusted only if it has moved less than this."""


class Periods:
    """The recent times between the messages of one stream, which tell a gap from the usual wait."""

    def __init__(self, min_gap_ns: int = MIN_GAP_NS) -> None:
        self._min_gap_ns = min_gap_ns
        self._recent_ns: deque[int] = deque(maxlen=15)

    def is_gap(self, period_ns: int) -> bool:
        if period_ns <= self._min_gap_ns or not self._recent_ns:
            return False
        return period_ns > GAP_PERIODS * median(self._recent_ns)

    def add(self, period_ns: int) -> bool:
        """Take the time since the last message, and say whether it was a gap."""
        is_gap = self.is_gap(period_ns)
        self._recent_ns.append(period_ns)
        return is_gap


class Continuity(NamedTuple):
    """How a sample of odometry relates to the last valid one."""

    fault: str = ""
    """Why the sample must be dropped, if it must."""
    break_reason: str = ""
    """Why the odometry is broken here, if it is. A long loss is a break while it lasts, too."""
    follows_gap: bool = False


class BreakDetector:
    """A test of each sample against the last, by the limits of speed and acceleration."""

    def __init__(self) -> None:
        self.last_ns: int | None = None
        """The stamp of the last valid sample."""
        self.periods = Periods()
        self._last: tuple[float, ...] = ()
        self._speed_m_s = MAX_SPEED_M_S
        self._is_lost = False

    def add(
        self, stamp_ns: int, xyz_quat: tuple[float, ...], is_unrelated: bool = False
    ) -> Continuity:
        """A sample `is_unrelated` if its source says that it lost its place before it."""
        if self.last_ns is not None and stamp_ns <= self.last_ns:
            return Continuity("odometry that came out of order")
        elapsed_ns = 0 if self.last_ns is None else stamp_ns - self.last_ns
        was_lost = self._is_lost
        self._is_lost = not poses.is_pose(xyz_quat)
        if self._is_lost:
            reason = "is lost" if elapsed_ns > MAX_LOST_NS else ""
            return Continuity("odometry that is NaN or has a zero quaternion", reason)
        reason = "was lost and is back" if was_lost and elapsed_ns > MAX_LOST_NS else ""
        if elapsed_ns and self._has_jumped(xyz_quat, elapsed_ns / 1e9):
            reason = "jumped or was reset"
        if is_unrelated:
            reason = "lost its place, as when the robot is carried"
        self.last_ns = stamp_ns
        self._last = xyz_quat
        is_gap = elapsed_ns > 0 and self.periods.add(elapsed_ns)
        return Continuity("", reason, is_gap and not was_lost)

    def _has_jumped(self, xyz_quat: tuple[float, ...], elapsed_s: float) -> bool:
        """Whether no robot could have got here from the last sample."""
        moved_m = math.dist(xyz_quat[:3], self._last[:3])
        cosine = sum(map(operator.mul, xyz_quat[3:], self._last[3:]))
        cosine /= math.hypot(*xyz_quat[3:]) * math.hypot(*self._last[3:])
        if math.hypot(*xyz_quat[:3]) < AT_ORIGIN_M and abs(xyz_quat[5]) < 0.01:
            # Landing on the origin is no coincidence, unless the robot was about to anyway.
            reach_m = 4 * AT_ORIGIN_M + 2 * self._speed_m_s * min(elapsed_s, 1.0)
        else:
            speed_m_s = min(self._speed_m_s + MAX_ACCELERATION_M_S2 * elapsed_s, MAX_SPEED_M_S)
            reach_m = SLACK_M + 2 * speed_m_s * elapsed_s
        turned_rad = 2 * math.acos(min(abs(cosine), 1.0))
        if moved_m > reach_m or turned_rad > SLACK_RAD + MAX_TURN_RAD_S * elapsed_s:
            return True
        self._speed_m_s = moved_m / elapsed_s
        return False


def seems_unbroken(odom_from_before: Pose, odom_from_after: Pose, unwatched_s: float) -> bool:
    """Judge a stretch of which only the ends were seen, as while word_quantiser restarted."""
    moved_m = poses.distance_m(poses.invert(odom_from_before) @ odom_from_after)
    # Odometry that was restarted too is nearer its origin than where it was.
    from_origin_m = max(poses.distance_m(odom_from_after), 2 * AT_ORIGIN_M)
    is_plausible = moved_m < min(MAX_SPEED_M_S * unwatched_s, from_origin_m)
    return is_plausible and (unwatched_s < MAX_UNWATCHED_S or moved_m < PARKED_M)
