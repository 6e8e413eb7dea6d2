"""A map's cloud and grid, kept up to date with a graph that grows and relaxes."""

from collections import deque
from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.config import MappingConfig
from catslam_ros.geometry.clouds import FINEST_VOXEL_M, Cloud
from catslam_ros.mapping.grid import GridBuilder
from catslam_ros.mapping.map_cloud import CloudBuilder, place
from catslam_ros.records.keyframes import Revisit

MAX_POINTS, MAX_CELLS = 500_000, 16_000_000
MAX_HELD_POINTS = 8_000_000
LEVER_M = 10.0
"""A keyframe's turn counts for how far it moves a point at this range."""


class Drawing:
    """A map's point cloud and occupancy grid, built together."""

    def __init__(self, config: MappingConfig, max_points: int, max_cells: int) -> None:
        self.points = CloudBuilder(max_points)
        self.cells = GridBuilder(config, max_cells)

    def add(self, map_from_base: Pose, cloud: Cloud) -> None:
        self.points.add(place(map_from_base, cloud))
        self.cells.add(map_from_base, cloud)


class LiveMap:
    """An incrementally redrawn cloud and grid that follow the pose graph."""

    def __init__(self, config: MappingConfig) -> None:
        self._config = config
        self.drawing = Drawing(config, MAX_POINTS, MAX_CELLS)
        self._clouds: dict[int, Cloud] = {}
        self._held_points = 0
        self._stride = 1
        self._poses: dict[int, Pose] = {}
        self._drawn: dict[int, Pose] = {}
        self._revisits: dict[int, tuple[int, Pose]] = {}
        """By kept keyframe: the index of its latest revisit, and that one's pose relative to it."""
        self._undrawn_revisits: set[int] = set()
        self._plan: deque[tuple[Pose, Cloud]] = deque()
        self._has_changed = False

    def __contains__(self, index: int) -> bool:
        return index in self._clouds

    @property
    def is_whole(self) -> bool:
        """Whether the drawing shows the whole graph as it was at one time."""
        return not self._plan

    @property
    def undrawn(self) -> int:
        """How many keyframes it has yet to draw before it is whole."""
        return len(self._plan)

    def add(self, index: int, cloud: Cloud) -> None:
        if index in self._clouds:
            return
        self._clouds[index] = held = every(cloud, self._stride)
        self._held_points += len(held)
        self._has_changed = True
        if self._held_points > MAX_HELD_POINTS:
            self._clouds = {key: every(value, 2) for key, value in self._clouds.items()}
            self._held_points = sum(map(len, self._clouds.values()))
            self._stride *= 2

    def add_revisit(self, revisit: Revisit) -> None:
        """Draw a revisit on top of the map. Only each keyframe's latest is kept for redraws."""
        parent = revisit.nearest.parent
        if last := self._revisits.get(parent):
            if last[0] >= revisit.index:
                return
            self._held_points -= len(self._clouds.pop(last[0]))
        self._revisits[parent] = revisit.index, revisit.nearest.parent_from_base
        self._undrawn_revisits.add(parent)
        self.add(revisit.index, revisit.cloud)

    def move(self, map_from_base: dict[int, Pose]) -> None:
        """Give the pose of every keyframe that is to be shown, by index."""
        self._poses = map_from_base
        self._has_changed = True

    def draw_next(self) -> bool:
        """Draw one keyframe, if any is due. A redraw is finished before another is begun."""
        if not self._plan and self._has_changed:
            self._has_changed = False
            self._make_plan()
        if not self._plan:
            return False
        self.drawing.add(*self._plan.popleft())
        return True

    def _make_plan(self) -> None:
        """Queue the undrawn clouds, oldest first, so that newer ones overwrite them in the grid."""
        if self._has_moved():
            self.drawing = Drawing(self._config, MAX_POINTS, MAX_CELLS)
            self._drawn = {}
            self._undrawn_revisits = set(self._revisits)
        undrawn = (self._poses.keys() & self._clouds.keys()) - self._drawn.keys()
        due = {index: self._poses[index] for index in undrawn}
        self._drawn |= due
        for parent in self._undrawn_revisits & self._poses.keys():
            self._undrawn_revisits.remove(parent)
            index, offset = self._revisits[parent]
            due[index] = self._poses[parent] @ offset
        self._plan.extend((due[index], self._clouds[index]) for index in sorted(due))

    def _has_moved(self) -> bool:
        if not self._drawn.keys() <= self._poses.keys():
            return True
        changes = [self._poses[index] - pose for index, pose in self._drawn.items()]
        shifts_m = np.abs(np.reshape(changes, (-1, 4, 4))) * [LEVER_M, LEVER_M, LEVER_M, 1]
        return bool(shifts_m.max(initial=0) > FINEST_VOXEL_M)


def every(cloud: Cloud, stride: int) -> Cloud:
    """A copy with every `stride`th point."""
    names = vars(cloud).keys() - {"origins", "misses", "miss_origin_rows"}
    return replace(cloud, **{name: getattr(cloud, name)[::stride].copy() for name in names})
