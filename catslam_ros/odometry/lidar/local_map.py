"""The last few scans, as one map."""

from collections import deque

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import thin
from catslam_ros.geometry.lidar.planes import PlaneMap
from catslam_ros.geometry.lidar.scans import MAX_RANGE_VOXELS, voxel_for
from catslam_ros.odometry.lidar.deskew import Returns

SCANS = 12
STEP_VOXELS, STEP_RAD = 4.0, 0.25
"""A scan is added after so much motion. A young map takes them sooner, to fill in between rings."""
VOXEL_MEMORY = 0.6


class LocalMap:
    """Its voxel follows the size of the scene."""

    def __init__(self) -> None:
        self.planes: PlaneMap | None = None
        self.voxel_m = 0.0
        self._scans: deque[tuple[Array, Array]] = deque(maxlen=SCANS)
        """The points of each, and their origin."""

    def is_due(self, since_added: Pose) -> bool:
        steps = poses.distance_m(since_added) / (STEP_VOXELS * self.voxel_m)
        return max(steps, poses.angle_rad(since_added) / STEP_RAD) > len(self._scans) / SCANS

    def add(self, returns: Returns, sweep: Pose) -> None:
        """The sweep's poses are in the map's frame."""
        ranges_m = np.sqrt(np.einsum("ij,ij->i", returns.points, returns.points))
        voxel_m = voxel_for(ranges_m)
        self.voxel_m = voxel_m + VOXEL_MEMORY * ((self.voxel_m or voxel_m) - voxel_m)
        is_near = ranges_m < MAX_RANGE_VOXELS * max(self.voxel_m, voxel_m)
        points = returns.placed(sweep)[is_near]
        origin = (sweep[len(sweep) // 2] @ returns.base_from_sensor)[:3, 3]
        self._scans.append((points[thin(points, self.voxel_m, len(points))[0]], origin))
        # The first point in a voxel is kept, and the oldest scans have drifted least.
        parts, origins = zip(*self._scans, strict=True)
        points = np.concatenate(parts)
        rows, _ = thin(points, self.voxel_m, len(points))
        scans = np.searchsorted(np.cumsum(list(map(len, parts))), rows, side="right")
        self.planes = PlaneMap(points.take(rows, axis=0), np.array(origins)[scans], self.voxel_m)
