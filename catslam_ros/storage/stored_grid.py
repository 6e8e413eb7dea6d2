"""The grid that a map keeps, so that a planner need not wait until it has been drawn again."""

import json
import zlib

import numpy as np

from catslam_ros.config import MappingConfig
from catslam_ros.records.grids import Grid
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.map_writer import MapWriter

MAX_LATER_KEYFRAMES = 50
"""A grid is out of date once the map has heard of more than these."""
MAX_MOVED_M = 0.15


def write_stored_grid(saved: MapWriter, grid: Grid, config: MappingConfig) -> None:
    layout = json.dumps(
        [grid.cells.shape, grid.cell_m, grid.corner_m, grid.floor_m, grid.keyframes_m]
    )
    cells = np.frombuffer(zlib.compress(grid.cells.tobytes(), 1), np.uint8)
    with saved.db.transaction():
        drawn = _settings(config), _last_index(saved)
        saved.db.put("grids", 0, *drawn, layout, grid.level_from_map, cells)


def read_stored_grid(saved: MapReader, config: MappingConfig) -> Grid | None:
    """None unless the map has a recent one that was drawn with these settings, at its poses."""
    with saved.db.snapshot():
        if not (row := saved.db.find("grids", 0)):
            return None
        _, settings, as_of, layout, level_from_map, packed = saved.db.decoded("grids", row)
        if settings != _settings(config) or _last_index(saved) - as_of > MAX_LATER_KEYFRAMES:
            return None
        shape, cell_m, corner_m, floor_m, keyframes_m = json.loads(layout)
        for index, *place_m in keyframes_m:
            for _, pose in saved.db.read("poses", "WHERE keyframe = ?", index):
                if np.linalg.norm((level_from_map @ pose)[:2, 3] - place_m) > MAX_MOVED_M:
                    return None
        try:
            cells = np.frombuffer(zlib.decompress(packed), np.int8).reshape(shape)
        except zlib.error:  # A salvaged row may be unchecked, and the grid can be drawn again.
            return None
        return Grid(cells, cell_m, tuple(corner_m), level_from_map, tuple(floor_m))


def _settings(config: MappingConfig) -> str:
    return config.model_dump_json(exclude={"label_model"})


def _last_index(saved: MapReader) -> int:
    return last.index if (last := saved.last_keyframe()) else -1
