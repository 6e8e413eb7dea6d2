"""Rising stamps for a log whose order is the true one, but whose clock is not."""

import numpy as np

from catslam_ros.arrays import Array

MAX_JITTER_NS = 5 * 10**9
"""A longer step back is a stray stamp, or a reset of the clock."""


def rising(stamps_ns: Array) -> Array:
    """Stamps that already rise are kept, and the others are spread evenly between them.

    After a reset of the clock, all the rest are moved to follow on.
    """
    steps_ns = np.diff(stamps_ns)
    if (steps_ns > 0).all():
        return stamps_ns
    period_ns = int(np.median(steps_ns[steps_ns > 0])) if (steps_ns > 0).any() else 10**9
    repaired_ns = stamps_ns.copy()
    is_leap = abs(steps_ns) > MAX_JITTER_NS
    returns = abs(stamps_ns[2:] - stamps_ns[:-2]) <= MAX_JITTER_NS + 2 * period_ns
    turns = np.sign(steps_ns[1:]) != np.sign(steps_ns[:-1])
    strays = 1 + np.flatnonzero(is_leap[1:] & is_leap[:-1] & turns & returns)
    repaired_ns[strays] = stamps_ns[strays - 1]
    steps_ns = np.diff(repaired_ns)
    steps_ns[steps_ns < -MAX_JITTER_NS] = period_ns
    # One more, a period after the latest, so that the log's last stamps have an end to run to.
    since_ns = np.r_[0, np.cumsum(steps_ns), 0]
    since_ns[-1] = since_ns.max() + period_ns * (len(stamps_ns) - since_ns.argmax())
    kept = np.flatnonzero(np.r_[True, since_ns[1:] > np.maximum.accumulate(since_ns)[:-1]])
    rows = np.arange(len(stamps_ns))
    spread_ns = np.interp(rows, kept, since_ns[kept]).round().astype(np.int64)
    # Kept stamps that are only nanoseconds apart leave too little room between them.
    return np.asarray(stamps_ns[0] + np.maximum.accumulate(spread_ns - rows) + rows)
