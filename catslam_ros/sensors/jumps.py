"""Tells a reset of the odometry from motion."""

import math

MAX_SPEED_M_S = 60.0
MAX_ACCELERATION_M_S2 = 20.0
MAX_TURN_RAD_S = 10.0
# Odometry that is fused with other sensors takes small leaps, and the graph can absorb those.
SLACK_M, SLACK_RAD = 1.5, 1.0
AT_ORIGIN_M = 0.05


class JumpDetector:
    """A plausibility test on consecutive poses, by the limits of speed and acceleration."""

    def __init__(self) -> None:
        self._last: tuple[int, tuple[float, ...]] | None = None
        self._speed_m_s = MAX_SPEED_M_S

    def has_jumped(self, stamp_ns: int, xyz_quat: tuple[float, ...]) -> bool:
        """Whether no robot could have got here from the last sample. Stamps must rise."""
        last, self._last = self._last, (stamp_ns, xyz_quat)
        if last is None:
            return False
        elapsed_s, moved_m = (stamp_ns - last[0]) / 1e9, math.dist(xyz_quat[:3], last[1][:3])
        cosine = sum(a * b for a, b in zip(xyz_quat[3:], last[1][3:], strict=True))
        cosine /= math.hypot(*xyz_quat[3:]) * math.hypot(*last[1][3:])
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
