"""A histogram of the pairs of a scan's points, which is the same from any heading."""

import math

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.laser_scans import LaserScan
from catslam_ros.geometry.planar.scans import PlanarScan
from catslam_ros.runtime.kernels import njit

PLANAR, LIDAR = (64, 20.0), (400, 30.0)
"""How many points are paired, and how far apart they may be in metres."""
BINS = 6, 18, 3
"""Of a pair's distance; of one point's height over the other's wall; of the normals' angle."""
RINGS, LAYERS = 16, 8
RING_SPAN_M, LAYER_SPAN_M = (0.0, 60.0), (-2.0, 8.0)
RING_SHARE = 0.1
"""A lidar's also counts its points by range and height. That changes more across a road."""
SIZE = math.prod(BINS) + RINGS * LAYERS
_NO_RINGS = np.zeros(RINGS * LAYERS, np.float32)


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
    if not scan:
        return None
    if isinstance(scan, PlanarScan):
        return np.concatenate([_histogram(scan.points, *PLANAR), _NO_RINGS])
    x, y, z = scan.upright_points.T
    rings = _shares(np.hypot(x, y), RING_SPAN_M, RINGS).T @ _shares(z, LAYER_SPAN_M, LAYERS)
    pairs = math.sqrt(1 - RING_SHARE) * _histogram(scan.points, *LIDAR)
    return np.concatenate([pairs, np.sqrt(RING_SHARE * rings.ravel() / len(z))], dtype=np.float32)


def least_distance(descriptor: Array) -> float:
    """Two scans from one spot differ by this much. A lidar's have more points, and differ less."""
    return 0.002 if descriptor[-len(_NO_RINGS) :].any() else 0.005


def _shares(values: Array, span: tuple[float, float], bins: int) -> Array:
    """Each value is shared between two bins, which are finer at the start of the span."""
    places = (bins - 1) * np.sqrt(np.interp(values, span, (0.0, 1.0)))
    return np.asarray(np.maximum(1 - abs(places[:, None] - np.arange(bins)), 0.0))
