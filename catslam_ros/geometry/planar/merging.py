"""Merges scans into a map that holds each piece of wall once."""

import math

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.planar.icp import SIGHTINGS, PointMap, nearest
from catslam_ros.geometry.planar.scans import MAX_RANGE_M, SPACING_M
from catslam_ros.runtime.kernels import njit

MEMORY_SCANS = 30
"""A point is forgotten once so many scans have been added without it."""
MAX_SIGHTINGS = 8
_AGE = SIGHTINGS + 1


@njit("f8[:, ::1](f8[:, ::1], i4[::1], Tuple((f8, f8, i8)), f8[:, ::1])", cache=True)
def _merged(fixed: Array, starts: Array, layout: tuple[float, float, int], points: Array) -> Array:
    """A point that is seen again is averaged, across its wall only, so that it does not slide."""
    result = np.empty((len(fixed) + len(points), 6))
    result[: len(fixed)] = fixed
    count = len(fixed)
    for x, y, normal_x, normal_y, _ in points:
        row = nearest(fixed, starts, layout, x, y, normal_x, normal_y, SPACING_M)
        if row < 0:
            result[count] = x, y, normal_x, normal_y, 1.0, 0.0
            count += 1
            continue
        old = result[row]
        old[SIGHTINGS] = min(old[SIGHTINGS] + 1, MAX_SIGHTINGS)
        old[_AGE] = 0
        across = (old[2] * (x - old[0]) + old[3] * (y - old[1])) / old[SIGHTINGS]
        normal_x += (old[SIGHTINGS] - 1) * old[2]
        normal_y += (old[SIGHTINGS] - 1) * old[3]
        length = math.sqrt(normal_x**2 + normal_y**2)
        old[0] += across * old[2]
        old[1] += across * old[3]
        old[2], old[3] = normal_x / length, normal_y / length
    kept = 0
    for row in range(count):
        result[row, _AGE] += 1
        away_m = abs(result[row, 0] - points[0, 0]) + abs(result[row, 1] - points[0, 1])
        if result[row, _AGE] <= MEMORY_SCANS and away_m < 4 * MAX_RANGE_M:
            for axis in range(6):
                result[kept, axis] = result[row, axis]
            kept += 1
    return result[:kept]


def with_scan(local_map: PointMap | None, points: Array) -> PointMap:
    """The map after a scan has been added, whose points are in the map's frame."""
    if local_map is None:
        # With nothing else to go by, the first scan counts as confirmed.
        return PointMap(np.column_stack([points[:, :4], np.full((len(points), 2), [2.0, 1.0])]))
    return PointMap(_merged(*local_map.index, points))
