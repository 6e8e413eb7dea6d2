"""The mapper: dense stereo for each keyframe, and a drawing that follows the graph."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.config import MappingConfig
from catslam_ros.geometry.clouds import MAX_POINTS, Cloud, joined
from catslam_ros.mapping.dense_stereo import stereo_cloud
from catslam_ros.mapping.floor_grids import MAX_CELLS, FloorGrids
from catslam_ros.mapping.live_cloud import LiveCloud
from catslam_ros.records.events import RectifiedPair
from catslam_ros.records.grids import Grid
from catslam_ros.records.keyframes import KeyframeCloud
from catslam_ros.records.stages import GraphPoses, KeyframeResult
from catslam_ros.storage.label_file import read_label_model
from catslam_ros.storage.map_source import MapSource


def dense_cloud(pairs: Sequence[RectifiedPair], result: KeyframeResult) -> Cloud | None:
    """A keyframe's cloud from all its stereo and depth cameras, if the map will store it."""
    if not pairs or not (result.kept or result.nearest):
        return None
    return joined([stereo_cloud(pair, MAX_POINTS // len(pairs)) for pair in pairs])


class Mapper:
    """The stage that draws the map. It works in small steps, so that its node can ration them."""

    def __init__(self, config: MappingConfig, source: MapSource) -> None:
        self._config = config
        self._source = source
        self.model = read_label_model(config.label_model) if config.label_model else None
        self.shown_generation = 0
        """That of the last grid that was taken."""
        self._left: deque[int] = deque(maxlen=8)
        self._start_over(0)

    def _turn_to(self, generation: int) -> bool:
        """Poses and results come on two topics, so one of an earlier map may come late."""
        if generation != self.generation and generation not in self._left:
            self._left.append(self.generation)
            self._start_over(generation)
        return generation == self.generation

    def _start_over(self, generation: int) -> None:
        self.generation = generation
        self.grids = FloorGrids(self._config, MAX_CELLS)
        self.cloud = LiveCloud()
        self.stamp_ns = 0
        """Of the last kept keyframe."""
        self.is_behind = True
        """Whether the map may have clouds that have not been fetched."""
        self.is_grid_unshown = self.is_cloud_unshown = False
        self._fetched: deque[KeyframeCloud] = deque()
        self._last_index = -1
        self._newest_poses: GraphPoses | None = None
        self._robot_m: Array | None = None
        self._has_asked_for_grid = self._has_drawn_grid = False
        self._stored: Grid | None = None
        self._unstored: Grid | None = None

    @property
    def unfetched(self) -> int:
        """How many kept keyframes it has yet to take, as far as it knows."""
        indices = (
            self._newest_poses.indices if self._newest_poses and self.is_behind else np.zeros(0)
        )
        return len(self._fetched) + len(indices) - int(indices.searchsorted(self._last_index + 1))

    def add_poses(self, graph: GraphPoses) -> None:
        if not self._turn_to(graph.generation):
            return
        self._newest_poses = graph
        self.is_behind |= bool(len(graph.indices) and graph.indices[-1] > self._last_index)

    def add_result(self, generation: int, result: KeyframeResult) -> None:
        """Note where the robot is, and whether the map has gained a cloud."""
        if not self._turn_to(generation):
            return
        self.is_behind |= bool(result.kept or result.nearest)
        if result.anchored:
            self._robot_m = result.map_from_base[:3, 3]

    def add_pairs(
        self, generation: int, result: KeyframeResult, pairs: Sequence[RectifiedPair]
    ) -> bool:
        """Store and draw a keyframe's dense cloud. Returns whether it has one."""
        if generation != self.generation or not (cloud := dense_cloud(pairs, result)):
            return False
        index = result.keyframe
        lasers = [
            part.cloud for part in self._source.clouds_after(index - 1, 1) if part.index == index
        ]
        self._source.add_cloud(generation, result, cloud)
        edge = result.nearest
        keyframe = edge.parent if edge else index
        where = edge.parent_from_base if edge else np.eye(4), result.map_from_base
        is_linked = bool(edge or result.odometry_edge)
        self._fetched = deque(part for part in self._fetched if part.index != index)
        whole = joined([*lasers, cloud])
        self._add(KeyframeCloud(index, keyframe, *where, is_linked, whole))
        self._last_index += self._last_index == index - 1
        return True

    def take_stored_grid(self) -> Grid | None:
        """The one that the map kept, to show until ours is drawn, if the robot is on its floor."""
        if self.generation and not self._has_asked_for_grid:
            self._stored = self._source.stored_grid(self._config.model_dump())
            self._has_asked_for_grid = True
        grid = self._stored
        if not grid or self._has_drawn_grid:
            return None
        if not (grid.is_only_floor if self._robot_m is None else grid.is_floor_of(self._robot_m)):
            return None
        self._stored = None
        self.shown_generation = self.generation
        return grid

    def take_grid(self) -> Grid | None:
        """Ours, if it has changed and is whole."""
        if not self.is_grid_unshown or self.grids.builder.undrawn:
            return None
        self.is_grid_unshown = False
        self._has_drawn_grid = True
        self.shown_generation = self.generation
        self._unstored = self.grids.grid()
        return self._unstored

    def store_grid(self) -> bool:
        """Have the map keep the last that was taken. Returns whether there was a new one."""
        if grid := self._unstored:
            self._unstored = None
            self._source.store_grid(self.generation, grid, self._config.model_dump())
        return bool(grid)

    def fetch(self) -> bool:
        """Take one of the map's clouds. Returns whether there was anything to do."""
        if self._fetched:
            self._add(self._fetched.popleft())
        elif self.is_behind and self.generation:
            self._fetched.extend(self._source.clouds_after(self._last_index))
            self._last_index = self._fetched[-1].index if self._fetched else self._last_index
            self.is_behind = bool(self._fetched)
        else:
            return False
        return True

    def follow(self) -> bool:
        """Take the newest poses and the robot's floor, once the last have been drawn and shown."""
        if self.is_behind or self.is_grid_unshown:
            return False
        if graph := self._newest_poses:
            self._newest_poses = None
            self.stamp_ns = graph.stamp_ns
            rows = slice(None) if graph.anchored.all() else graph.anchored
            known = graph.indices[rows], graph.map_from_base[rows]
            self.grids.move(*known, self._robot_m)
            self.cloud.move(*known)
            # What was shown of another map is withdrawn, even if this one has nothing to draw.
            if self.shown_generation not in (0, self.generation) and self.grids.builder.is_current:
                self.is_grid_unshown = self.is_cloud_unshown = True
            return True
        if (
            self._robot_m is None
            or (floor := self.grids.floor_at(self._robot_m)) == self.grids.floor
        ):
            return False
        self.grids.show(floor)
        return True

    def draw_grid(self) -> bool:
        if self.is_grid_unshown and not self.grids.builder.undrawn:
            return False  # The next step may begin a redraw, so this one is shown first.
        drew = self.grids.builder.draw_next()
        self.is_grid_unshown |= drew
        return drew

    def draw_cloud(self) -> bool:
        if self.is_cloud_unshown and self.cloud.is_whole:
            return False
        drew = self.cloud.draw_next()
        self.is_cloud_unshown |= drew
        return drew

    def _add(self, part: KeyframeCloud) -> None:
        self.grids.add(part)
        self.cloud.add(replace(part, cloud=self.model.labelled(part.cloud)) if self.model else part)
