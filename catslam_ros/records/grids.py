"""Occupancy grids, as they are drawn and as a map holds one."""

from dataclasses import dataclass, field

import numpy as np

from catslam_ros.arrays import Array, Pose

UNKNOWN, FREE, OCCUPIED = -1, 0, 100


@dataclass(frozen=True, eq=False)
class Grid:
    """A 2D occupancy grid."""

    cells: Array
    """As in a nav_msgs/OccupancyGrid: int8, with y along the rows' index and x along a row."""
    cell_m: float
    corner_m: tuple[float, float]
    """The least x and y of cell (0, 0), in the map frame."""
    level_from_map: Pose = field(default_factory=lambda: np.eye(4))
    """The turn to the frame that it is drawn in instead, if the map's z is far from upright."""
    floor_m: tuple[float, float] = (-np.inf, np.inf)
    """Between these heights, the robot is on this grid's floor."""
    keyframes_m: tuple[tuple[int, float, float], ...] = ()
    """The index, x and y of a few of its keyframes as they were drawn, with the last among them."""

    @property
    def is_only_floor(self) -> bool:
        return bool(np.isinf(self.floor_m).all())

    def is_floor_of(self, place_m: Array) -> bool:
        low_m, high_m = self.floor_m
        return bool(low_m < self.level_from_map[2, :3] @ place_m <= high_m)
