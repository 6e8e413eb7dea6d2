"""How far a laser's beams with no return prove that space is free.

NaN, zero and minus infinity mean a fault or something too near, and prove nothing. Infinity and
`range_max` or more mean "out of range" (REP 117), but a black surface, glass and a masked sector
read the same. So a run of such beams counts only where a surface beside it fades out of range.
"""

import numpy as np

from catslam_ros.arrays import Array

FADING_SHARE = 0.75
"""Of `range_max`. A wall's last return falls short of it, as the beams spread along the wall."""
CLEARED_SHARE = 0.9
DOUBTED_SHARE = 0.5
"""For a driver that reports a failed reading as out of range. A dark thing is seen this far."""
SURFACE_SHARE = 0.05
"""Returns that differ by less than this share of their range are of one surface."""


def free_ranges(ranges_m: Array, is_return: Array, range_max_m: float, is_round: bool) -> Array:
    """How far each beam with no return is free, and zero for all others.

    `is_round` says that the last beam lies beside the first.
    """
    is_open = ranges_m >= np.float32(range_max_m)
    beams = np.arange(len(ranges_m))
    returns = np.flatnonzero(is_return)
    ends_m = ranges_m[returns[[-1, 0]]] * is_round
    padded_m = np.r_[ends_m[0], ranges_m[returns], ends_m[1]]
    following = np.searchsorted(returns, beams)
    nearer_m, further_m = np.sort([padded_m[following], padded_m[following + 1]], axis=0)
    fading_m = FADING_SHARE * range_max_m
    # An RPLIDAR gives infinity for any failure, which shows as single gaps in a near surface.
    is_single = is_open & np.roll(is_return, 1) & np.roll(is_return, -1)
    in_surface = (further_m < fading_m) & (further_m - nearer_m < SURFACE_SHARE * nearer_m)
    if (is_single & in_surface).any():
        return np.where(is_open & (nearer_m > fading_m), DOUBTED_SHARE * nearer_m, 0)
    return np.where(is_open & (further_m > fading_m), CLEARED_SHARE * further_m, 0)
