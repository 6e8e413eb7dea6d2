"""A keyframe's cloud, reduced to what bears on driving. It serves at any pose."""

from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import MIN_LEVEL_COSINE, Cloud
from catslam_ros.mapping.ground import GroundTracker
from catslam_ros.mapping.occupancy.level import (
    NO_RETURN,
    ON_FLOOR,
    OPEN,
    SOLID,
    LevelView,
    level_view,
)
from catslam_ros.mapping.occupancy.terrain import MAX_RANGE_M, Terrain, survey
from catslam_ros.mapping.occupancy.volume import VolumeView, volume_view
from catslam_ros.runtime.kernels import njit

FLAT_M = 0.02
MIN_SCAN_POINTS = 8
"""Fewer lie in a plane by chance."""
SAME_HEIGHT_M = 0.03
"""Lasers whose heights differ by less see the same things, and so may clear each other's."""
TRACK_M = 0.1
"""Any robot covers this much to each side of its track."""
IN_LINE_M = 4.0
ON_FLOOR_M = 0.05


@dataclass(frozen=True, eq=False)
class Sighting:
    """What all the range sensors of one keyframe show."""

    levels: tuple[LevelView, ...]
    volume: VolumeView | None
    base_from_ground: Pose
    stations: Array
    """x, y, z of the base and of each place where a sensor stood."""
    in_line: dict[int, float]
    """How far off the first obstacle is on the robot's own line: ahead (1), and behind (-1)."""


class Observer:
    """It makes a drive's sightings in order, since it follows the ground from one to the next."""

    def __init__(self, config: MappingConfig) -> None:
        self._config = config
        self._ground = GroundTracker()

    def see(self, map_from_base: Pose, cloud: Cloud) -> Sighting:
        stations = np.ascontiguousarray(cloud.origins, np.float32)
        origins, ends, kinds, lasers, heights_m = _sorted_rays(
            stations,
            np.concatenate([cloud.points, cloud.misses], dtype=np.float32),
            np.concatenate([cloud.origin_rows, cloud.miss_origin_rows], dtype=np.int64),
            len(cloud),
        )
        is_return = kinds == SOLID
        is_3d = lasers < 0
        volume = None
        base_from_ground = np.eye(4)
        if returns := int(np.count_nonzero(is_return & is_3d)):
            volume, terrain, base_from_ground = self._see_volume(
                map_from_base, origins[is_3d], ends[is_3d], returns
            )
            # A level beam meets a ramp as it would a wall.
            rows = np.flatnonzero(is_return & ~is_3d)
            on_ground = poses.transform(poses.invert(base_from_ground), ends[rows])
            kinds[rows[terrain.is_floor(on_ground.astype(np.float32), ON_FLOOR_M)]] = ON_FLOOR
        levels = []
        for laser, height_m in enumerate(heights_m.tolist()):
            if len(rows := np.flatnonzero(lasers == laser)):
                rays = np.concatenate([origins[rows, :2], ends[rows, :2]], axis=1, dtype=float)
                levels.append(level_view(height_m, rays, kinds[rows]))
        stations = np.concatenate([np.zeros((1, 3), np.float32), stations])
        in_line = _in_line(levels, volume)
        return Sighting(tuple(levels), volume, base_from_ground, stations, in_line)

    def up_in_map(self) -> Array:
        return self._ground.up_in_map()

    def _see_volume(
        self, map_from_base: Pose, origins: Array, ends: Array, returns: int
    ) -> tuple[VolumeView, Terrain, Pose]:
        ground = self._ground.find(map_from_base, origins[:returns], ends[:returns])
        base_from_ground = ground.base_from_ground
        ground_from_base = poses.invert(base_from_ground).astype(np.float32)
        origins = np.ascontiguousarray(poses.transform(ground_from_base, origins))
        ends = np.ascontiguousarray(poses.transform(ground_from_base, ends))
        rays = origins, ends
        config = self._config
        terrain = survey(*rays, returns, config.step_m, ground.noise, not ground.is_guess)
        return volume_view(*rays, returns, terrain, ground.noise, config), terrain, base_from_ground


def _in_line(levels: list[LevelView], volume: VolumeView | None) -> dict[int, float]:
    points = [volume.hits[:, :2]] if volume else [np.zeros((0, 2))]
    for view in levels:
        is_newest = view.rays[:, 0] == view.rays[0, 0]
        points.append(view.rays[is_newest & (view.ends == SOLID), 2:])
    xs, ys = np.concatenate(points, dtype=np.float32).T
    xs = xs[(abs(ys) < 0.7 * TRACK_M) & (abs(xs) < IN_LINE_M)]
    return {side: float(gaps.min()) for side in (1, -1) if len(gaps := side * xs[side * xs > 0])}


@njit(cache=True)
def _level_lasers(stations: Array, ends: Array, rows: Array) -> tuple[Array, Array]:
    """For each station, the number of its level laser, or -1. Also each such laser's height."""
    sums = np.zeros((len(stations), 7))
    for ray in range(len(ends)):
        station = stations[rows[ray]]
        x, y, z = ends[ray, 0] - station[0], ends[ray, 1] - station[1], ends[ray, 2] - station[2]
        for column, value in enumerate((x * x, x * y, y * y, x * z, y * z, z * z)):
            sums[rows[ray], column] += value
        sums[rows[ray], 6] += 1
    lasers = np.full(len(stations), -1)
    heights_m = np.zeros(len(stations))
    count = 0
    for station in np.argsort(-sums[:, 6]):
        xx, xy, yy, xz, yz, zz, rays = sums[station]
        # The plane through the station, drawn slightly towards level for points on a line.
        xx, yy = xx + 1e-4 * (xx + yy) + 1e-9, yy + 1e-4 * (xx + yy) + 1e-9
        ahead = (xz * yy - yz * xy) / (xx * yy - xy * xy)
        aside = (yz * xx - xz * xy) / (xx * yy - xy * xy)
        is_flat = zz - ahead * xz - aside * yz <= rays * FLAT_M**2
        if not (is_flat and 1 / np.sqrt(1 + ahead**2 + aside**2) > MIN_LEVEL_COSINE):
            continue
        known = np.flatnonzero(np.abs(heights_m[:count] - stations[station, 2]) < SAME_HEIGHT_M)
        if len(known):
            lasers[station] = known[0]
        elif rays >= min(MIN_SCAN_POINTS, len(ends)):
            lasers[station] = count
            heights_m[count] = stations[station, 2]
            count += 1
    return lasers, heights_m[:count]


@njit("(f4[:, ::1], f4[:, ::1], i8[::1], i8)", cache=True)
def _sorted_rays(stations: Array, ends: Array, rows: Array, returns: int) -> tuple[Array, ...]:
    """Each ray's origin, its end, how it ends, and its laser as by `_level_lasers`.

    A level ray is cut at the greatest range, and any other that is longer is left out.
    """
    lasers, heights_m = _level_lasers(stations, ends, rows)
    origins = np.empty_like(ends)
    cut = np.empty_like(ends)
    kinds = np.empty(len(ends), np.uint8)
    numbers = np.empty(len(ends), np.int64)
    count = 0
    for ray in range(len(ends)):
        station = stations[rows[ray]]
        range_m = np.hypot(ends[ray, 0] - station[0], ends[ray, 1] - station[1])
        is_near = range_m < MAX_RANGE_M
        if is_near or lasers[rows[ray]] >= 0:
            share = 1.0 if is_near else MAX_RANGE_M / range_m
            for axis in range(3):
                origins[count, axis] = station[axis]
                cut[count, axis] = station[axis] + share * (ends[ray, axis] - station[axis])
            kinds[count] = NO_RETURN if ray >= returns else SOLID if is_near else OPEN
            numbers[count] = lasers[rows[ray]]
            count += 1
    return origins[:count], cut[:count], kinds[:count], numbers[:count], heights_m
