"""A histogram of the pairs of a scan's points, which is the same from any heading."""

import math

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.laser_scans import LaserScan
from catslam_ros.geometry.planar.scans import PlanarScan
from catslam_ros.runtime.kernels import njit

PLANAR, LIDAR = (64, 20.0), (192, 60.0)
"""How many points are paired, and how far apart they may be in metres."""
BINS = 6, 18, 3
"""Of a pair's distance; of one point's height over the other's wall; of the normals' angle."""
SIZE = math.prod(BINS)


@njit("f4[::1](f8[:, ::1], i8, f8)", cache=True, fastmath=True)
def _histogram(points: Array, count: int, max_span_m: float) -> Array:
    probes = points[np.linspace(0, len(points) - 1, min(count, len(points))).astype(np.int64)]
    spans, heights, angles = BINS
    counts = np.zeros((spans + 1, heights + 1, angles), np.float32)
    for i in range(len(probes)):
        for j in range(len(probes)):
            x, y = probes[j, 0] - probes[i, 0], probes[j, 1] - probes[i, 1]
            span_m = math.sqrt(x * x + y * y)
            if not 0 < span_m < max_span_m:
                continue
            # Roots give short lengths the finer bins. Few points lie far behind a wall.
            span = (spans - 1) * math.sqrt(span_m / max_span_m)
            over = (x * probes[i, 2] + y * probes[i, 3]) / max_span_m
            height = (heights - 1) * (0.25 + 0.9 * math.copysign(math.sqrt(abs(over)), over))
            height = min(max(height, 0.0), heights - 1.0)
            cosine = probes[i, 2] * probes[j, 2] + probes[i, 3] * probes[j, 3]
            angle = int(cosine < 0.7) + int(cosine < -0.7)
            row, column = int(span), int(height)
            down, across = span - row, height - column
            counts[row, column, angle] += (1 - down) * (1 - across)
            counts[row + 1, column, angle] += down * (1 - across)
            counts[row, column + 1, angle] += (1 - down) * across
            counts[row + 1, column + 1, angle] += down * across
    flat = counts[:spans, :heights].copy().ravel()
    return np.sqrt(flat / max(flat.sum(), np.float32(1)))


def describe(scan: LaserScan | None) -> Array | None:
    """A unit vector. The product of two is the Bhattacharyya coefficient of their histograms."""
    sizes = PLANAR if isinstance(scan, PlanarScan) else LIDAR
    return _histogram(scan.points, *sizes) if scan else None
