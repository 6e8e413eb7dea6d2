"""A lidar's scan as the planar laser's route needs it: from above, and with its free space."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud, are_lidar_rays, thin
from catslam_ros.geometry.lidar.planes import WEIGHT, PlaneMap
from catslam_ros.geometry.planar.scans import FREE_MARGIN_M, FREE_MARGIN_SHARE
from catslam_ros.runtime.kernels import njit

VOXEL_SHARE = 0.04
"""Of the mean range. The rings of 16 beams are about as far apart."""
MIN_VOXEL_M = 0.15
"""In a smaller one, a lidar's noise would hide the planes."""
FURTHEST_M = 200.0
"""No stray point counts for more in the mean range."""
MIN_RANGE_M, MAX_RANGE_VOXELS = 0.5, 160
"""Nearer returns may be of the robot itself, or of whoever holds the lidar."""
PROBES, GROUND_ODDS = 800, 0.6
MIN_POINTS = 50
ROOM_VOXEL_M = 0.22
"""With up to this voxel, a scene is as large as a planar laser's in a building."""
UPRIGHT_SINE = 0.6
LEVELLING_RAD = 0.6, 0.3, 0.15, 0.15
"""For each round, how far the floors and walls that count may be from level and from plumb."""
SECTORS = 180


def voxel_for(ranges_m: Array, share: float = VOXEL_SHARE) -> float:
    return max(share * float(np.minimum(ranges_m, FURTHEST_M).mean()), MIN_VOXEL_M)


def spread(points: Array, voxel_m: float, count: int = PROBES) -> Array:
    """The rows of at most so many points, spread over the surfaces."""
    side_m = 2 * voxel_m * math.sqrt(PROBES / count)
    rows, _ = thin(points, side_m, len(points))
    # A point with no other above or below is mostly on the ground, of which a few say enough.
    odds = np.ones(len(rows))
    odds[thin(points[rows] * np.array([1, 1, 0], points.dtype), side_m, len(rows))[0]] = GROUND_ODDS
    # A fixed stride could fall on the same few beams all the way round.
    draws = np.arange(len(rows)) * (math.sqrt(5) - 1) / 2 % 1 / odds
    return rows if len(rows) <= count else rows[np.argpartition(draws, count)[:count]]


@njit(inline="always")
def _bin(x: float, y: float, z: float) -> tuple[int, int, float]:
    flat_m = math.sqrt(x * x + y * y)
    line = int((math.atan2(z, flat_m) / math.tau + 0.25) * SECTORS) + 1
    column = int((math.atan2(y, x) / math.tau + 1) * SECTORS) % SECTORS
    return line, column, math.sqrt(flat_m**2 + z * z)


@njit("f4[:, ::1](f8[:, ::1])", cache=True)
def _nearest_returns(rays: Array) -> Array:
    ranges = np.full((SECTORS // 2 + 3, SECTORS), np.inf, np.float32)
    for x, y, z in rays:
        line, column, range_m = _bin(x, y, z)
        ranges[line, column] = min(ranges[line, column], range_m)
    return ranges


@njit("b1[::1](f4[:, ::1], f8[:, ::1])", cache=True)
def _are_free(ranges: Array, rays: Array) -> Array:
    """Beams must have passed both above and below a point, since those between see nothing."""
    free = np.zeros(len(rays), np.bool_)
    for row, (x, y, z) in enumerate(rays):
        line, column, range_m = _bin(x, y, z)
        below = level = above = np.inf
        for near in range(column - 1, column + 2):
            below = min(below, ranges[line - 1, near % SECTORS])
            level = min(level, ranges[line, near % SECTORS])
            above = min(above, ranges[line + 1, near % SECTORS])
        if max(min(below, level), min(above, level)) < np.inf:
            free[row] = range_m < (1 - FREE_MARGIN_SHARE) * min(below, level, above) - FREE_MARGIN_M
    return free


class LidarScan:
    """Points in the robot's frame, with their planes."""

    def __init__(self, points: Array, origins: Array) -> None:
        """Each point has a row of `origins`. Only those that share the first show free space."""
        ranges_m = np.linalg.norm(points - origins, axis=1)
        self.origin: Array = origins[0].astype(float)
        is_direct = (origins == origins[0]).all(axis=1)
        self._ranges = _nearest_returns(points[is_direct] - self.origin)
        voxel_m = voxel_for(ranges_m[is_direct], 0.75 * VOXEL_SHARE)
        self.scale = max(voxel_m / ROOM_VOXEL_M, 1.0)
        """How many times larger the scene is than a room."""
        rows = np.flatnonzero((ranges_m > MIN_RANGE_M) & (ranges_m < MAX_RANGE_VOXELS * voxel_m))
        rows = rows[thin(points[rows], voxel_m, len(rows))[0]] if len(rows) else np.zeros(1, int)
        self.planes = PlaneMap(points[rows], origins[rows], voxel_m)
        rows = spread(self.planes.points, voxel_m)
        self.probes: Array = self.planes.points[rows]
        planes = self.planes.planes(rows)
        self.level_from_base: Pose = _levelling(planes)
        normals = planes[:, :3] @ self.level_from_base[:3, :3].T
        self.is_upright: Array = (abs(normals[:, 2]) < UPRIGHT_SINE) & (planes[:, WEIGHT] > 0)
        """Which probes are on walls, trunks and the like."""
        self._facing = normals[self.is_upright, :2]

    def __len__(self) -> int:
        return len(self._facing)

    @staticmethod
    def of(cloud: Cloud | None) -> "LidarScan | None":
        """None unless a lidar gave the keyframe's cloud, and it shows more than the ground."""
        return _of_cloud(cloud) if cloud and len(cloud.origins) else None

    @cached_property
    def upright_points(self) -> Array:
        """Levelled."""
        return poses.transform(self.level_from_base, self.probes[self.is_upright])

    @cached_property
    def points(self) -> Array:
        """What is upright, seen from above as a planar laser's oriented points, by bearing."""
        places = self.upright_points[:, :2]
        normals = self._facing / np.linalg.norm(self._facing, axis=1, keepdims=True)
        points = np.column_stack([places, normals, np.zeros(len(places))])
        return points[np.argsort(np.arctan2(places[:, 1], places[:, 0]))]

    def are_free(self, points: Array, pose: Pose) -> Array:
        """Which points, in a frame at `pose` from this one, lie where the beams passed."""
        return np.asarray(_are_free(self._ranges, poses.transform(pose, points) - self.origin))

    def conflicts(self, other: "LidarScan", pose: Pose) -> tuple[float, float]:
        """For a scan at `pose`, the share of its upright points in our free space, and of ours."""
        theirs = self.are_free(other.probes[other.is_upright], pose)
        ours = other.are_free(self.probes[self.is_upright], poses.invert(pose))
        return theirs.sum() / max(len(other), 1), ours.sum() / max(len(self), 1)


def _levelling(planes: Array) -> Pose:
    """The tilt that makes the floors level and the walls plumb, since a lidar may be hand-held."""
    normals = planes[:, :3]
    up = np.array([0.0, 0.0, 1.0])
    for limit_rad in LEVELLING_RAD:
        sines = abs(normals @ up)
        signs = (sines < math.sin(limit_rad)) * 1.0 - (sines > math.cos(limit_rad))
        moments = (normals.T * signs * planes[:, WEIGHT] ** 2) @ normals - np.outer(up, up)
        found = np.linalg.eigh(moments)[1][:, 0]
        up = found * math.copysign(1.0, found @ up)
    axis = np.array([up[1], -up[0], 0.0]) / np.sinc(math.acos(min(up[2], 1.0)) / math.pi)
    return poses.compose(Rotation.from_rotvec(axis).as_matrix(), np.zeros(3))


@lru_cache(maxsize=4)  # Several stages ask about the newest keyframe.
def _of_cloud(cloud: Cloud) -> LidarScan | None:
    if np.ptp(cloud.points[:, 2]) < MIN_VOXEL_M:  # A planar laser should pay no more than this.
        return None
    is_fullest = cloud.origin_rows == np.bincount(cloud.origin_rows).argmax()
    origins = cloud.origins[cloud.origin_rows]
    if not are_lidar_rays(cloud.points[is_fullest] - origins[is_fullest]):
        return None
    order = np.argsort(~is_fullest, kind="stable")
    scan = LidarScan(cloud.points[order], origins[order])
    return scan if len(scan) >= MIN_POINTS else None
