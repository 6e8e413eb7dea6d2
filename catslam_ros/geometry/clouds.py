"""Laser scans, and the point cloud that a keyframe keeps of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numba
import numpy as np
from numpy.typing import ArrayLike

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.no_returns import FADING_SHARE, free_ranges
from catslam_ros.runtime.kernels import njit

MAX_POINTS = 16_000
"""At 21 bytes a point, and with the origins, a cloud stays under 340 kB."""
MAX_ORIGINS = 240
"""Of lasers. A byte numbers the origins, and the rest are for depth cameras."""
FINEST_VOXEL_M = 0.05
MIN_LEVEL_COSINE = float(np.cos(np.radians(5)))
FLAT_RAD = 0.05
"""Rays that stray from a plane by less than this come from a line scanner."""
CAMERA_COSINE, CAMERA_RANGE_M = 0.75, 25.0
"""A depth camera's rays have a higher mean cosine with their middle, and are shorter."""


def _no_points() -> Array:
    return np.zeros((0, 3), np.float32)


def _no_rows() -> Array:
    return np.zeros(0, np.uint8)


def _no_values() -> Array:
    return np.zeros(0, np.float32)


@dataclass(frozen=True, eq=False)
class Scan:
    """A laser scan: the returns of one sweep of one sensor."""

    stamp_ns: int
    sensor: str
    mount: tuple[float, ...]
    """`base_from_sensor` as x, y, z, qx, qy, qz, qw."""
    points: Array
    """Rows of float32 x, y, z in the sensor's frame."""
    reflectance: Array = field(default_factory=_no_values)
    """A float32 for each point in the sensor's own unit, or empty."""
    times_s: Array = field(default_factory=_no_values)
    """A float32 for each point: when it was measured, from the stamp. Empty if all at once."""
    misses: Array = field(default_factory=_no_points)
    """Like `points`: how far each beam with no return is known to be free."""

    def __post_init__(self) -> None:
        if self.points.ndim != 2 or self.points.shape[1] != 3:
            raise CatslamError(
                f"The points of '{self.sensor}' have shape {self.points.shape}: "
                "give rows of x, y, z."
            )
        _check_reflectance(self.sensor, len(self.reflectance), len(self.points))

    @cached_property
    def span_s(self) -> tuple[float, float]:
        """When the sweep began and ended, from the stamp. Both are 0 if that is not known."""
        if not len(self.times_s):
            return 0.0, 0.0
        first_s, last_s = float(self.times_s.min()), float(self.times_s.max())
        return (first_s, last_s) if -1 < first_s < last_s < 1 else (0.0, 0.0)

    @cached_property
    def is_planar(self) -> bool:
        """Whether it is of a line scanner that is mounted level, upright or upside down."""
        x, y, z, w = self.mount[3:]
        upright = abs(w * w + z * z - x * x - y * y) / (w * w + z * z + x * x + y * y)
        return upright > MIN_LEVEL_COSINE and not np.count_nonzero(abs(self.points[:, 2]) > 0)

    @cached_property
    def is_lidar(self) -> bool:
        """Whether it is of a 3D lidar, and neither of a line scanner nor of a depth camera."""
        return are_lidar_rays(self.points, is_timed=self.span_s != (0.0, 0.0))

    @classmethod
    def from_ranges(
        cls,
        stamp_ns: int,
        sensor: str,
        mount: tuple[float, ...],
        angle_min_rad: float,
        angle_increment_rad: float,
        ranges_m: ArrayLike,
        range_min_m: float = 0.0,
        range_max_m: float = np.inf,
        intensities: ArrayLike = (),
        time_increment_s: float = 0.0,
    ) -> "Scan":
        """Read the fields of a sensor_msgs/LaserScan.

        NaN, infinity, zero, a negative range and one outside the limits are no return. So is
        `range_max_m` itself, which many drivers report when nothing answers.
        """
        ranges, reflectance = np.asarray(ranges_m, np.float32), np.asarray(intensities, np.float32)
        _check_reflectance(sensor, len(reflectance), len(ranges))
        if not range_min_m < range_max_m:
            raise CatslamError(
                f"The laser '{sensor}' has range limits of {range_min_m} to {range_max_m} m: "
                "set range_max above range_min in its driver."
            )
        is_far_enough = ranges >= np.float32(range_min_m) if range_min_m > 0 else ranges > 0
        is_return = is_far_enough & (ranges < np.float32(range_max_m))
        (beams,) = is_return.nonzero()
        cosines, sines = _directions(angle_min_rad, angle_increment_rad, len(ranges))
        returns = ranges[beams]
        points = np.zeros((len(beams), 3), np.float32)
        points[:, 0] = returns * cosines[beams]
        points[:, 1] = returns * sines[beams]
        reflectance = reflectance[beams] if len(reflectance) else reflectance
        times_s = np.float32(time_increment_s) * beams if time_increment_s else _no_values()
        misses = _no_points()
        if 0 < len(beams) < len(ranges) and returns.max() > FADING_SHARE * range_max_m:
            is_round = (len(ranges) + 1) * abs(angle_increment_rad) > 2 * np.pi
            free_m = free_ranges(ranges, is_return, range_max_m, is_round)
            misses = np.c_[free_m * cosines, free_m * sines, 0 * free_m][free_m > 0]
        rest = times_s.astype(np.float32), misses.astype(np.float32)
        return cls(stamp_ns, sensor, mount, points, reflectance, *rest)


@dataclass(frozen=True, eq=False)
class Cloud:
    """A keyframe's point cloud: the points since the previous keyframe, in its own base frame."""

    points: Array = field(default_factory=_no_points)
    """Rows of float32 x, y, z. Each is a real return, not an average."""
    reflectance: Array = field(default_factory=_no_values)
    """A float32 for each point, NaN if its sensor gave none. Empty if no sensor did."""
    origins: Array = field(default_factory=_no_points)
    """Rows of float32 x, y, z: where the sensors stood, latest first."""
    origin_rows: Array = field(default_factory=_no_rows)
    """Each point's ray starts at `origins[origin_rows]`."""
    colours: Array = field(default_factory=lambda: np.zeros((0, 4), np.uint8))
    """Rows of red, green, blue and alpha, which is 0 if no camera saw the point. Or empty."""
    misses: Array = field(default_factory=_no_points)
    """Like `points`, but the ends of rays that met nothing."""
    miss_origin_rows: Array = field(default_factory=_no_rows)

    def __len__(self) -> int:
        return len(self.points)


@dataclass(frozen=True, eq=False)
class LabelledCloud(Cloud):
    """A point cloud with semantic labels.

    Labels are never stored in a map, so that another model can be applied to it.
    """

    labels: Array = field(default_factory=_no_rows)
    """Each point's class, counted from 1, or 0 if it has none."""


def joined(clouds: Iterable[Cloud | None]) -> Cloud:
    """Several sensors' clouds in one frame, as one."""
    parts = [cloud for cloud in clouds if cloud]
    if len(parts) < 2:
        return parts[0] if parts else Cloud()
    firsts = np.cumsum([0, *(len(part.origins) for part in parts)])

    def stacked(name: str) -> Array:
        return np.concatenate([getattr(part, name) for part in parts])

    def renumbered(name: str) -> Array:
        rows = [getattr(part, name).astype(int) + firsts[n] for n, part in enumerate(parts)]
        return np.concatenate(rows).astype(np.min_scalar_type(max(firsts[-1] - 1, 0)))

    def filled(name: str, blank: float) -> Array:
        given = [getattr(part, name) for part in parts]
        if not any(map(len, given)):
            return np.asarray(given[0])
        return np.concatenate(
            [
                own if len(own) else np.full((len(part), *own.shape[1:]), blank, own.dtype)
                for part, own in zip(parts, given, strict=True)
            ]
        )

    return Cloud(
        stacked("points"),
        filled("reflectance", np.nan),
        stacked("origins"),
        renumbered("origin_rows"),
        filled("colours", 0),
        stacked("misses"),
        renumbered("miss_origin_rows"),
    )


@lru_cache(maxsize=32)
def _directions(first_rad: float, step_rad: float, count: int) -> tuple[Array, Array]:
    angles_rad = first_rad + step_rad * np.arange(count)
    return np.cos(angles_rad), np.sin(angles_rad)


def are_lidar_rays(rays: Array, is_timed: bool = False) -> bool:
    """Whether they fill a volume, and are too widely spread or too long for a depth camera's."""
    rays = rays[np.random.default_rng(0).integers(len(rays), size=500)] if len(rays) > 500 else rays
    ranges_m = np.linalg.norm(rays.astype(float), axis=1)
    is_return = np.isfinite(ranges_m) & (ranges_m > 0)
    if is_return.sum() < 20:
        return False
    rays = rays[is_return] / ranges_m[is_return, None]
    if np.linalg.eigvalsh(rays.T @ rays / len(rays))[0] < FLAT_RAD**2:
        return False
    is_wide = np.linalg.norm(rays.mean(axis=0)) < CAMERA_COSINE
    return bool(is_wide or is_timed or np.percentile(ranges_m[is_return], 95) > CAMERA_RANGE_M)


def _check_reflectance(sensor: str, values: int, points: int) -> None:
    if values not in (0, points):
        raise CatslamError(
            f"A scan of '{sensor}' has {values} intensities for {points} returns: "
            "give one for each, or none."
        )


def thin(points: Array, voxel_m: float, at_most: int) -> tuple[Array, float]:
    """The rows of the first point in each voxel, and the voxel, grown until few enough remain."""
    points = np.ascontiguousarray(points, np.float32)
    rows = _first_in_voxel(points, voxel_m)
    while len(rows) > at_most:
        # Points lie on surfaces, so their number falls at most as the square of the voxel.
        voxel_m *= max(1.1, (len(rows) / at_most) ** 0.5)
        rows = _first_in_voxel(points, voxel_m)
    return rows, voxel_m


@njit((numba.types.Array(numba.f4, 2, "C", readonly=True), numba.f8), cache=True)
def _first_in_voxel(points: Array, voxel_m: float) -> Array:
    """A hash set, which is ten times faster than the sort in `np.unique`."""
    bits = int(np.log2(len(points) + 1)) + 2
    table = np.full(1 << bits, -1, np.int64)
    rows = np.empty(len(points), np.int64)
    count = 0
    per_m = 1 / voxel_m
    for row in range(len(points)):
        key = 0
        for axis in range(3):
            # Voxels are centred on zero, so that a floor at z = 0 does not fill two layers.
            key = key << 21 | int(np.floor(points[row, axis] * per_m + 0.5)) & 0x1FFFFF
        slot = np.int64(np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - bits))
        while table[slot] != -1 and table[slot] != key:
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] == -1:
            table[slot], rows[count] = key, row
            count += 1
    return rows[:count]
