"""The clouds of many keyframes as one, with at most a point in each voxel."""

from dataclasses import dataclass, field, fields

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import FINEST_VOXEL_M, Cloud, LabelledCloud, thin

UNSEEN_GREY = 128
MIN_BATCH = 50_000


@dataclass(frozen=True, eq=False)
class MapCloud:
    """A point cloud in the map frame. Every field has a row for each point."""

    points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    """x, y, z in the map frame, as float64, since odometry may count from a far origin."""
    colours: Array = field(default_factory=lambda: np.zeros((0, 3), np.uint8))
    """Red, green and blue."""
    seen: Array = field(default_factory=lambda: np.zeros(0, bool))
    """Whether a camera saw the point. If not, its colour is UNSEEN_GREY."""
    reflectance: Array = field(default_factory=lambda: np.zeros(0, np.float32))
    """NaN where the sensor gave none."""
    labels: Array = field(default_factory=lambda: np.zeros(0, np.uint8))
    """Each point's class, counted from 1, or 0 if it has none."""

    def __len__(self) -> int:
        return len(self.points)

    def columns(self) -> list[Array]:
        return [getattr(self, column.name) for column in fields(self)]


def place(map_from_base: Pose, cloud: Cloud) -> MapCloud:
    count = len(cloud)
    rgba = cloud.colours if len(cloud.colours) else np.zeros((count, 4), np.uint8)
    seen = rgba[:, 3] > 0
    return MapCloud(
        poses.transform(map_from_base, cloud.points.astype(float)),
        np.where(seen[:, None], rgba[:, :3], np.uint8(UNSEEN_GREY)),
        seen,
        cloud.reflectance if len(cloud.reflectance) else np.full(count, np.nan, np.float32),
        cloud.labels if isinstance(cloud, LabelledCloud) else np.zeros(count, np.uint8),
    )


class CloudBuilder:
    """A voxel-filtered accumulator of keyframe clouds.

    The voxel grows as needed, so memory is bounded however long the drive.
    """

    def __init__(self, max_points: int) -> None:
        self.voxel_m = FINEST_VOXEL_M
        self._max_points = max_points
        self._merged = MapCloud()
        self._waiting: list[MapCloud] = []
        self._waiting_points = 0

    def add(self, part: MapCloud) -> None:
        self._waiting.append(part)
        self._waiting_points += len(part)
        # Most points repeat others, and a merge copies them all. So they wait only in proportion.
        if self._waiting_points > min(self._max_points, max(len(self._merged), MIN_BATCH)):
            self.cloud()

    def cloud(self) -> MapCloud:
        if self._waiting_points:
            parts = (part.columns() for part in (self._merged, *self._waiting))
            whole = MapCloud(*map(np.concatenate, zip(*parts, strict=True)))
            # A voxel keeps its first point, which should be a coloured one.
            order = np.argsort(~whole.seen, kind="stable")
            nearby = (whole.points - whole.points[0].round()).astype(np.float32)
            rows, self.voxel_m = thin(nearby.take(order, axis=0), self.voxel_m, self._max_points)
            rows = order[rows]
            self._merged = MapCloud(*(column.take(rows, axis=0) for column in whole.columns()))
        self._waiting = []
        self._waiting_points = 0
        return self._merged
