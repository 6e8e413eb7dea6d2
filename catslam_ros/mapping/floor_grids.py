"""The grid of whichever floor is wanted, from all the clouds of a live or a saved map."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.mapping.grid import GridBuilder
from catslam_ros.mapping.ground import Ground
from catslam_ros.mapping.occupancy.sighting import Observer, Sighting
from catslam_ros.mapping.shown_poses import ShownPoses
from catslam_ros.mapping.storeys import floor_bounds, floor_heights, floor_of
from catslam_ros.records.grids import Grid
from catslam_ros.records.keyframes import KeyframeCloud

MAX_CELLS = 16_000_000
"""Of a grid that is sent in one message."""
SAMPLE = 16
MIN_TILT = float(np.cos(np.radians(20)))
"""A map whose z is further from the floor's normal began in someone's hand, and is turned level."""
SAME_TILT = float(np.cos(np.radians(2)))


@dataclass(frozen=True, eq=False)
class _Held:
    index: int
    keyframe_from_base: Pose
    sighting: Sighting
    is_linked: bool


class FloorGrids:
    """It holds every keyframe's sighting, and has those of one floor drawn by its `builder`."""

    def __init__(self, config: MappingConfig, max_cells: int) -> None:
        self.builder = GridBuilder(config, max_cells)
        self._observer = Observer(config)
        self._held = defaultdict[int, dict[bool, _Held]](dict)
        """By kept keyframe, and then by whether it is that one's latest revisit."""
        self._shown = ShownPoses()
        self._level_from_map = np.eye(4)
        self._indices = np.zeros(0, int)
        self._poses = np.zeros((0, 4, 4))
        self._heights_m = np.zeros(1)
        self.floor = 0
        """The one that is drawn, counted from the lowest."""

    @property
    def floors(self) -> int:
        return len(self._heights_m)

    def add(self, part: KeyframeCloud) -> None:
        """It replaces what was held under its index, or an earlier revisit of its keyframe."""
        own = self._held[part.keyframe]
        if before := own.get(part.is_revisit):
            if before.index > part.index:
                return
            self.builder.remove(before.index, is_erased=before.index == part.index)
        sighting = self._observer.see(part.map_from_base, part.cloud)
        own[part.is_revisit] = _Held(part.index, part.keyframe_from_base, sighting, part.is_linked)
        self._put(part.keyframe, [own[part.is_revisit]])

    def move(self, indices: Array, map_from_base: Pose, robot_m: Array | None = None) -> None:
        """Give every kept keyframe to be drawn. With no robot, the first's floor is shown."""
        up = self._observer.up_in_map()
        is_level = self._level_from_map[2, 2] == 1
        if up @ self._level_from_map[2, :3] < (MIN_TILT if is_level else SAME_TILT):
            self._level_from_map = poses.invert(Ground(up, 0.0).base_from_ground)
            is_level = False
        self._indices = indices
        self._poses = map_from_base if is_level else self._level_from_map @ map_from_base
        self._heights_m = floor_heights(self._poses[:, :3, 3])
        if robot_m is None:
            robot_m = map_from_base[0, :3, 3] if len(indices) else np.zeros(3)
        self.show(self.floor_at(robot_m))

    def floor_at(self, place_m: Array) -> int:
        return int(floor_of(self._heights_m, self._level_from_map[2, :3] @ place_m))

    def show(self, floor: int) -> None:
        self.floor = floor
        rows = floor_of(self._heights_m, self._poses[:, 2, 3]) == floor
        wanted = (self._indices, self._poses)
        moved, gone = self._shown.update(*(a if rows.all() else a[rows] for a in wanted))
        for keyframe in gone:
            for held in self._held[keyframe].values():
                self.builder.remove(held.index)
        for keyframe in moved:
            self._put(keyframe, self._held[keyframe].values())

    def grid(self) -> Grid:
        """As far as the builder has drawn it."""
        low_m, high_m = floor_bounds(self._heights_m)[self.floor : self.floor + 2].tolist()
        indices = self._shown.indices
        sample = indices[:: -max(len(indices) // SAMPLE, 1)].tolist()
        places = ((index, self._shown.get(index)) for index in sample)
        keyframes_m = tuple((n, pose[0, 3], pose[1, 3]) for n, pose in places if pose is not None)
        drawn = replace(self.builder.drawn_grid(), keyframes_m=keyframes_m)
        return replace(drawn, level_from_map=self._level_from_map, floor_m=(low_m, high_m))

    def path_m(self) -> Array:
        """The x and y of the floor's keyframes, in the grid's frame."""
        return np.asarray(self._poses[np.isin(self._indices, self._shown.indices), :2, 3])

    def _put(self, keyframe: int, parts: Iterable[_Held]) -> None:
        if (pose := self._shown.get(keyframe)) is not None:
            for held in parts:
                map_from_base = pose @ held.keyframe_from_base
                self.builder.put(held.index, map_from_base, held.sighting, held.is_linked)


def draw_floors(
    config: MappingConfig, max_cells: int, parts: Iterable[KeyframeCloud]
) -> dict[int, tuple[Grid, Array]]:
    """Each floor's grid, and its keyframes' x and y. Floor 0, the first keyframe's, comes first."""
    grids = FloorGrids(config, max_cells)
    placed = {}
    for part in parts:
        grids.add(replace(part, keyframe=part.index, keyframe_from_base=np.eye(4)))
        placed[part.index] = part.map_from_base
    grids.move(np.fromiter(placed, int), np.reshape([*placed.values()], (-1, 4, 4)))
    first = grids.floor
    drawn = {}
    for floor in sorted(range(grids.floors), key=lambda floor: floor != first):
        grids.show(floor)
        grids.builder.draw_all()
        drawn[floor - first] = grids.grid(), grids.path_m()
    return drawn
