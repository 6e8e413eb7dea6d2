"""Rising stamps for a log whose order is the true one, but whose clock is not."""

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.formats.tum import MAX_JITTER_NS

BURST = 20
"""The period is averaged over this many stamps, since late ones come in bursts."""
LEAST_STEP = 0.75
"""In periods. At a half, the pause before each of intel-lab's bursts still looks like a gap."""


def rising(stamps_ns: Array) -> Array:
    """Stamps that all rise are kept. Otherwise each is put at least `LEAST_STEP` before the next.

    They move only back, since a message can be stamped late but never early.
    After a reset of the clock, the rest are moved to follow on.
    """
    steps_ns = np.diff(stamps_ns)
    if (steps_ns > 0).all():
        return stamps_ns
    lag = min(BURST, max(len(stamps_ns) // 4, 1))
    periods_ns = (stamps_ns[lag:] - stamps_ns[:-lag]) // lag
    period_ns = int(np.median(periods_ns[periods_ns > 0])) if (periods_ns > 0).any() else 10**9
    is_leap = abs(steps_ns) > MAX_JITTER_NS
    turns = np.sign(steps_ns[1:]) != np.sign(steps_ns[:-1])
    returns = abs(stamps_ns[2:] - stamps_ns[:-2]) <= MAX_JITTER_NS + 2 * period_ns
    strays = 1 + np.flatnonzero(is_leap[1:] & is_leap[:-1] & turns & returns)
    repaired_ns = stamps_ns.copy()
    repaired_ns[strays] = stamps_ns[strays + 1]
    steps_ns = np.diff(repaired_ns)
    steps_ns[steps_ns < -MAX_JITTER_NS] = period_ns
    repaired_ns[1:] = repaired_ns[0] + np.cumsum(steps_ns)
    least_ns = max(int(LEAST_STEP * period_ns), 1) * np.arange(len(stamps_ns))
    repaired_ns = np.minimum.accumulate((repaired_ns - least_ns)[::-1])[::-1] + least_ns
    return np.asarray(repaired_ns - min(repaired_ns[0], 0))  # ROS has no time before zero.
