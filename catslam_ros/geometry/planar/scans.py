"""A planar scan as oriented points, and the space that its beams crossed.

An oriented point is a row of x, y, the normal that faces the laser, and its phase: the share of the
sweep that had passed when it was measured.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry.clouds import MIN_LEVEL_COSINE, Cloud
from catslam_ros.geometry.planar.se2 import Pose2
from catslam_ros.runtime.kernels import njit

SPACING_M = 0.06
"""Neighbouring returns are averaged over this length, so that each metre of wall counts alike."""
MIN_RANGE_M, MAX_RANGE_M = 0.25, 40.0
"""Nearer returns may be of the robot itself."""
NORMAL_RADIUS_M = 0.2
STRAIGHT_M = 0.025
"""Three returns that are further apart lie on one wall if the middle one is this near its line."""
MIN_POINTS = 15
SECTORS = 180
FREE_MARGIN_M, FREE_MARGIN_SHARE = 0.2, 0.03
"""A point lies in free space only if the beams there reached this much further."""


@njit("f8[:, ::1](f8[:, ::1], f8, f8)", cache=True)
def oriented(returns: Array, origin_x: float, origin_y: float) -> Array:
    """From rows of x, y and phase, in the order of the beams. A lone return is left out."""
    means = np.zeros((len(returns), 3))
    count = merged = 0
    first_x = first_y = 0.0
    for row in range(len(returns)):
        x, y = returns[row, 0], returns[row, 1]
        if not MIN_RANGE_M**2 < (x - origin_x) ** 2 + (y - origin_y) ** 2 < MAX_RANGE_M**2:
            continue
        if not count or (x - first_x) ** 2 + (y - first_y) ** 2 > SPACING_M**2:
            first_x, first_y = x, y
            count += 1
            merged = 0
        merged += 1
        for axis in range(3):
            means[count - 1, axis] += (returns[row, axis] - means[count - 1, axis]) / merged

    points = np.empty((count, 5))
    kept = 0
    for row in range(count):
        x, y = means[row, 0], means[row, 1]
        low = high = row
        while (
            low > 0
            and (means[low - 1, 0] - x) ** 2 + (means[low - 1, 1] - y) ** 2 < NORMAL_RADIUS_M**2
        ):
            low -= 1
        while (
            high + 1 < count
            and (means[high + 1, 0] - x) ** 2 + (means[high + 1, 1] - y) ** 2 < NORMAL_RADIUS_M**2
        ):
            high += 1
        if high - low < 2 and 0 < row < count - 1:
            along_x = means[row + 1, 0] - means[row - 1, 0]
            along_y = means[row + 1, 1] - means[row - 1, 1]
            length = math.sqrt(along_x**2 + along_y**2)
            off = along_x * (y - means[row - 1, 1]) - along_y * (x - means[row - 1, 0])
            reach = math.sqrt((x - origin_x) ** 2 + (y - origin_y) ** 2)
            if abs(off) < STRAIGHT_M * length and length < reach / 3:
                low, high = row - 1, row + 1
        if low == high:
            continue
        sum_x = sum_y = difference = product = 0.0
        for other in range(low, high + 1):
            dx, dy = means[other, 0] - x, means[other, 1] - y
            sum_x += dx
            sum_y += dy
            difference += dx * dx - dy * dy
            product += 2 * dx * dy
        # These two are the cosine and the sine of twice the wall's direction, times a constant.
        difference -= (sum_x**2 - sum_y**2) / (high + 1 - low)
        product -= 2 * sum_x * sum_y / (high + 1 - low)
        cosine = difference / (math.sqrt(difference**2 + product**2) + 1e-12)
        normal_x = -math.copysign(math.sqrt((1 - cosine) / 2), product)
        normal_y = math.sqrt((1 + cosine) / 2)
        side = math.copysign(1.0, normal_x * (origin_x - x) + normal_y * (origin_y - y))
        points[kept, 0], points[kept, 1] = x, y
        points[kept, 2], points[kept, 3] = side * normal_x, side * normal_y
        points[kept, 4] = means[row, 2]
        kept += 1
    return points[:kept]


@njit("f8[:, ::1](f8[:, ::1], UniTuple(f8, 3))", cache=True)
def moved(points: Array, pose: Pose2) -> Array:
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    result = points.copy()
    for row in range(len(points)):
        x, y, normal_x, normal_y = points[row, 0], points[row, 1], points[row, 2], points[row, 3]
        result[row, 0] = pose[0] + cos * x - sin * y
        result[row, 1] = pose[1] + sin * x + cos * y
        result[row, 2] = cos * normal_x - sin * normal_y
        result[row, 3] = sin * normal_x + cos * normal_y
    return result


@njit(inline="always")
def _sector(x: float, y: float) -> int:
    return int((math.atan2(y, x) / math.tau + 1) * SECTORS) % SECTORS


@njit("f8[::1](f8[:, ::1], f8, f8)", cache=True)
def _free_ranges(points: Array, origin_x: float, origin_y: float) -> Array:
    """How far each sector is surely free. Its neighbours count too, since beams graze walls."""
    ranges = np.full(SECTORS, np.inf)
    for row in range(len(points)):
        x, y = points[row, 0] - origin_x, points[row, 1] - origin_y
        free = (1 - FREE_MARGIN_SHARE) * math.sqrt(x * x + y * y) - FREE_MARGIN_M
        sector = _sector(x, y)
        for near in range(sector - 1, sector + 2):
            ranges[near % SECTORS] = min(ranges[near % SECTORS], free)
    return np.where(np.isfinite(ranges), ranges, 0.0)


@njit("i8(f8[::1], f8, f8, f8[:, ::1], UniTuple(f8, 3))", cache=True)
def _count_free(ranges: Array, origin_x: float, origin_y: float, points: Array, pose: Pose2) -> int:
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    count = 0
    for row in range(len(points)):
        x = pose[0] + cos * points[row, 0] - sin * points[row, 1] - origin_x
        y = pose[1] + sin * points[row, 0] + cos * points[row, 1] - origin_y
        count += math.sqrt(x * x + y * y) < ranges[_sector(x, y)]
    return count


@njit("(f4[:, ::1], f4[:, ::1], u1[::1])", cache=True)
def _newest_view(points: Array, origins: Array, origin_rows: Array) -> tuple[Array, int, int]:
    """Each bearing from the newest scan that covers it. Scans that are not level are left out.

    Also returns how many of the points are of the newest, and the row of its origin.
    """
    view = np.empty((len(points), 5))
    is_covered = np.zeros(SECTORS, np.bool_)
    returns = np.zeros((len(points), 3))
    count = start = direct = first = 0
    while start < len(points):
        origin = origins[origin_rows[start]]
        end = start
        new = steep = 0
        while end < len(points) and origin_rows[end] == origin_rows[start]:
            x, y, z = points[end, 0], points[end, 1], points[end, 2] - origin[2]
            flat = (x - origin[0]) ** 2 + (y - origin[1]) ** 2
            steep += (
                flat < MIN_LEVEL_COSINE**2 * (flat + (abs(z) - SPACING_M) ** 2)
                and abs(z) > SPACING_M
            )
            if not is_covered[_sector(x - origins[0, 0], y - origins[0, 1])]:
                returns[new, 0], returns[new, 1] = x, y
                new += 1
            end += 1
        if not steep:
            found = oriented(returns[:new], origin[0], origin[1])
            view[count : count + len(found)] = found
            count += len(found)
            if not direct:
                direct, first = count, origin_rows[start]
            for row in range(new):
                sector = _sector(returns[row, 0] - origins[0, 0], returns[row, 1] - origins[0, 1])
                for near in range(sector - 2, sector + 3):
                    is_covered[near % SECTORS] = True
        start = end
    return view[:count].copy(), direct, first


class PlanarScan:
    """Oriented points in the robot's frame, as seen from one origin."""

    scale = 1.0
    """As a lidar's."""

    def __init__(
        self, points: Array, origin: tuple[float, float], direct: int | None = None
    ) -> None:
        """If only the first `direct` points were seen from there, the rest show no free space."""
        self.points = points
        self.origin = origin
        self._direct = direct

    def __len__(self) -> int:
        return len(self.points)

    @staticmethod
    def of(cloud: Cloud | None) -> "PlanarScan | None":
        """What level line scanners gave a keyframe's cloud. None if that is next to nothing."""
        return _of_cloud(cloud) if cloud and len(cloud.origins) else None

    def count_free(self, points: Array, pose: Pose2) -> int:
        """How many points, in a frame at `pose` from this one, lie where the beams passed."""
        return int(_count_free(self._free_ranges, *self.origin, points, pose))

    @cached_property
    def _free_ranges(self) -> Array:
        return np.asarray(_free_ranges(self.points[: self._direct], *self.origin))


@lru_cache(maxsize=4)  # Several stages ask about the newest keyframe.
def _of_cloud(cloud: Cloud) -> PlanarScan | None:
    arrays = np.array(cloud.points, np.float32), np.array(cloud.origins, np.float32)
    points, direct, first = _newest_view(*arrays, np.array(cloud.origin_rows, np.uint8))
    x, y, _ = cloud.origins[first].tolist()
    return PlanarScan(points, (x, y), direct) if len(points) >= MIN_POINTS else None
