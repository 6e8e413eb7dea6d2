"""How far a laser's beams with no return prove that space is free.

NaN, zero and minus infinity mean a fault or something too near, and prove nothing. Infinity and
`range_max` or more mean "out of range" (REP 117), but a black surface, glass and a masked sector
read the same. So a run of such beams counts only where a surface beside it fades out of range.
"""

import numpy as np

from catslam_ros.arrays import Array

FADING_SHARE = 0.75
"""Of `range_max`. A wall's last return falls short of it, as the beams spread along the wall."""
GONE_SHARE = 0.97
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
    found_m = ranges_m[returns]
    # A surface fades if its next returns, on that side, would have been out of range.
    sides_m = []
    for shift in 1, -1:
        next_m = found_m + 2 * np.maximum(found_m - np.roll(found_m, shift), 0)
        is_beside = (returns - np.roll(returns, shift)) % len(beams) == shift % len(beams)
        fades = is_beside & (next_m > GONE_SHARE * range_max_m)
        fading_m = found_m * (fades & (found_m > FADING_SHARE * range_max_m))
        padded_m = np.r_[fading_m[-1] * is_round, fading_m, fading_m[0] * is_round]
        sides_m.append(padded_m[np.searchsorted(returns, beams) + (shift < 0)])
    nearer_m, further_m = np.sort(sides_m, axis=0)
    # An RPLIDAR gives infinity for any failure, which shows as single gaps in a near surface.
    is_single = is_open & np.roll(is_return, 1) & np.roll(is_return, -1)
    singles = np.flatnonzero(is_single)
    low_m, high_m = np.sort([ranges_m[singles - 1], ranges_m[(singles + 1) % len(beams)]], axis=0)
    if ((high_m < FADING_SHARE * range_max_m) & (high_m - low_m < SURFACE_SHARE * low_m)).any():
        return np.where(is_open, DOUBTED_SHARE * nearer_m, 0)
    return np.where(is_open, CLEARED_SHARE * further_m, 0)
