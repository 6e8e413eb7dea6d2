"""Occupancy grids as Nav2's map_server reads them: a YAML file, and a PGM image beside it."""

from pathlib import Path

import numpy as np
import yaml

from catslam_ros.arrays import Image
from catslam_ros.formats.drafts import write_text
from catslam_ros.records.grids import FREE, OCCUPIED, Grid

IMAGE_SUFFIX = ".pgm"


def grid_image(grid: Grid) -> Image:
    """In map_saver's greys, with y upwards."""
    image = np.full(grid.cells.shape, 205, np.uint8)
    image[grid.cells == FREE], image[grid.cells == OCCUPIED] = 254, 0
    return image[::-1]


def write_grid(path: Path, image_path: Path, grid: Grid) -> None:
    """Both paths must be drafts of files in one folder, as the YAML names the image beside it."""
    description = {
        "image": image_path.name,
        "mode": "trinary",
        "resolution": grid.cell_m,
        "origin": [*(round(value_m, 6) for value_m in grid.corner_m), 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,  # Any higher, and the grey of unknown cells would load as free.
    }
    header = b"P5\n%d %d\n255\n" % grid.cells.shape[::-1]
    image_path.write_bytes(header + grid_image(grid).tobytes())
    write_text(path, yaml.safe_dump(description, sort_keys=False, default_flow_style=None))
