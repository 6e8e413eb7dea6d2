"""When each point of a PointCloud2 was measured. Every driver says so in its own way."""

import numpy as np

from catslam_ros.arrays import Array

MAX_SWEEP_S = 1.0
"""Times that reach further from the stamp are in another unit, or were never set."""
FIELDS = "time", "t", "offset_time", "timestamp"
"""Velodyne's seconds from the stamp, Ouster's and Livox's nanoseconds from it, and the absolute
times of Livox, in nanoseconds, and of Hesai and RoboSense, in seconds."""


def times_from_stamp(name: str, values: Array, points: Array, stamp_ns: int) -> Array:
    """Float32 seconds for each point, from the field `name`. Empty if those cannot be times."""
    # A point with no return may have any time.
    squares = np.einsum("ij,ij->i", points, points)
    is_timed = np.isfinite(values) & np.isfinite(squares) & (squares > 0)
    if not is_timed.any():
        return np.zeros(0, np.float32)
    # Float32 holds an absolute time only to minutes.
    times = np.where(is_timed, values, values[is_timed.argmax()]).astype(float)
    first = times.min()
    is_ns = values.dtype.kind in "iu" or (name != "time" and times.max() - first > 1e3)
    unit_s = 1e-9 if is_ns else 1.0
    if name == "timestamp":
        # On the lidar's own clock, only the order counts. These drivers stamp the first point.
        stamp = stamp_ns * 1e-9 / unit_s
        times -= stamp if abs(first - stamp) * unit_s < MAX_SWEEP_S / 2 else first
    times *= unit_s
    return times.astype(np.float32) if abs(times).max() <= MAX_SWEEP_S else np.zeros(0, np.float32)
