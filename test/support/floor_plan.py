"""A simulated world's true floor plan, and how well an occupancy grid matches it."""

import cv2
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.simulation.solids import SHEET
from catslam_ros.simulation.world import World

_AROUND = np.ones((3, 3), np.uint8)


def floor_plan(
    world: World,
    world_from_map: Pose,
    shape: tuple[int, int],
    corner_m: tuple[float, float],
    cell_m: float,
    headroom_m: float,
) -> Array:
    """Which cells of a grid are touched by a solid that a robot cannot pass under."""
    rows, columns = np.indices(shape).reshape(2, -1)
    centres = np.column_stack([columns, rows]) * cell_m + corner_m + cell_m / 2
    x, y, yaw_rad = poses.to_planar(world_from_map)
    centres = poses.transform(poses.from_planar(x, y, yaw_rad), np.c_[centres, 0 * rows])[:, :2]
    solids, blocked = world.solids, np.zeros(len(centres), bool)
    for solid in solids[(solids["shape"] != SHEET) & (solids["z"] - solids["half_z"] < headroom_m)]:
        turn = [[solid["cos"], -solid["sin"]], [solid["sin"], solid["cos"]]]
        local = np.abs((centres - (solid["x"], solid["y"])) @ turn)
        blocked |= (local < np.add((solid["half_x"], solid["half_y"]), cell_m / 2)).all(axis=1)
    return blocked.reshape(shape)


def compare(occupied: Array, free: Array, plan: Array) -> dict[str, float]:
    """Shares of cells, by name. Each allows an error of one cell."""

    def grown(cells: Array) -> Array:
        return cv2.dilate(cells.astype(np.uint8), _AROUND) > 0

    faces = plan & grown(~plan) & grown(free & ~plan)
    return {
        "occupied cells that are at an obstacle": float(grown(plan)[occupied].mean()),
        "free cells that are free": float(grown(~plan)[free].mean()),
        "faces of obstacles beside free cells that are drawn": float(grown(occupied)[faces].mean()),
    }
