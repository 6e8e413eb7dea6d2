"""Gather the scans between two keyframes into one cloud."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import FINEST_VOXEL_M, MAX_ORIGINS, MAX_POINTS, Cloud, Scan, thin

ORIGIN_VOXEL_M = 0.02
MAX_AGE_NS = 100_000_000
MAX_LEVEL_SCANS = 6

_base_from_sensor = lru_cache(maxsize=16)(poses.from_xyz_quat)


def gather_latest(scans: Iterable[Scan], stamp_ns: int) -> Cloud:
    """With no odometry to place scans by, only each sensor's last is used, if it is recent."""
    recent = (scan for scan in scans if stamp_ns - scan.stamp_ns <= MAX_AGE_NS)
    latest = {scan.sensor: scan for scan in sorted(recent, key=lambda scan: scan.stamp_ns)}
    return gather(latest.values(), lambda _: np.eye(4), np.eye(4))


def gather(
    scans: Iterable[Scan],
    odom_from_base_at: Callable[[int], Pose | None],
    odom_from_keyframe: Pose,
) -> Cloud:
    """Place each scan at its own pose. A scan that has no pose is left out."""
    keyframe_from_odom = poses.invert(odom_from_keyframe)
    placed = []
    values = []
    stations: list[Array] = []
    misses: dict[str, tuple[int, Array]] = {}  # Those of each sensor's newest scan are enough.
    # The first point in a voxel is kept, and the newest scans have drifted least.
    for scan in sorted(_sampled(scans), key=lambda scan: (-scan.stamp_ns, scan.sensor)):
        odom_from_base = odom_from_base_at(scan.stamp_ns)
        if odom_from_base is None:
            continue
        pose = keyframe_from_odom @ odom_from_base @ _base_from_sensor(scan.mount)
        # Point cloud drivers mark a missing return with NaN or with the sensor's own position.
        squares = np.einsum("ij,ij->i", scan.points, scan.points)
        rows = np.flatnonzero(np.isfinite(squares) & (squares > 0))
        if len(rows):
            placed.append(poses.transform(pose.astype(np.float32), scan.points.take(rows, axis=0)))
            given = len(scan.reflectance) > 0
            values.append(scan.reflectance[rows] if given else np.full(len(rows), np.nan))
            if scan.sensor not in misses:
                ends = poses.transform(pose.astype(np.float32), scan.misses)
                misses[scan.sensor] = len(stations), ends
            stations.append(pose[:3, 3])
    if not placed:
        return Cloud()

    points = np.concatenate(placed, dtype=np.float32)
    kept, _ = thin(points, FINEST_VOXEL_M, MAX_POINTS)
    reflectance = np.concatenate(values, dtype=np.float32)[kept]
    if np.isnan(reflectance).all():
        reflectance = np.zeros(0, np.float32)

    scan_of_point = np.searchsorted(np.cumsum([len(part) for part in placed]), kept, side="right")
    origins = np.array(stations, np.float32)
    origins = origins[thin(origins, ORIGIN_VOXEL_M, MAX_ORIGINS)[0]]
    origin_of_scan = cdist(stations, origins).argmin(axis=1).astype(np.uint8)
    return Cloud(
        points[kept],
        reflectance,
        origins,
        origin_of_scan[scan_of_point],
        misses=np.concatenate([ends for _, ends in misses.values()], dtype=np.float32),
        miss_origin_rows=np.concatenate(
            [origin_of_scan[number].repeat(len(ends)) for number, ends in misses.values()]
        ),
    )


def _sampled(scans: Iterable[Scan]) -> list[Scan]:
    """A level laser sees the same walls in each scan, so a few of its scans are enough."""
    level = defaultdict[str, list[Scan]](list)
    sampled: list[Scan] = []
    for scan in scans:
        (level[scan.sensor] if scan.is_planar else sampled).append(scan)
    for own in level.values():
        own.sort(key=lambda scan: -scan.stamp_ns)
        sampled += own[:: math.ceil(len(own) / MAX_LEVEL_SCANS)]
    return sampled
