"""The poses at which keyframes have been drawn, and which of them the graph has since moved."""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.clouds import FINEST_VOXEL_M

LEVER_M = 10.0
"""A keyframe's turn counts for how far it moves a point at this range."""
_MAX_CHANGE = FINEST_VOXEL_M / np.array([LEVER_M, LEVER_M, LEVER_M, 1])


class ShownPoses:
    """A pose is kept until it is out by a voxel."""

    def __init__(self) -> None:
        self.indices = np.zeros(0, int)
        self._poses = np.zeros((0, 4, 4))

    def get(self, index: int) -> Pose | None:
        row = self.indices.searchsorted(index)
        is_shown = row < len(self.indices) and self.indices[row] == index
        return self._poses[row].copy() if is_shown else None

    def update(self, indices: Array, map_from_base: Pose) -> tuple[list[int], list[int]]:
        """Take rising indices. Returns those that have come or moved, and those that have gone."""
        count = len(self.indices)
        rows: Array | slice = slice(count)
        is_kept: Array | slice = slice(count)
        gone = []
        if not np.array_equal(indices[:count], self.indices):
            is_kept = np.isin(self.indices, indices)
            rows = indices.searchsorted(self.indices[is_kept])
            gone = self.indices[~is_kept].tolist()
        before = np.full_like(map_from_base, np.inf)
        before[rows] = self._poses[is_kept]
        changed = np.unique(np.flatnonzero(np.abs(map_from_base - before) > _MAX_CHANGE) // 16)
        before[changed] = map_from_base[changed]
        self.indices = indices
        self._poses = before
        return indices[changed].tolist(), gone
