"""The report's sections on the cloud, the grid and their quality."""

from base64 import b64encode
from collections.abc import Iterator

import cv2
import numpy as np

from catslam_ros.arrays import Image
from catslam_ros.evaluation.map_pictures import cloud_picture, grid_picture
from catslam_ros.mapping import quality
from catslam_ros.mapping.drawing import Drawing, joined
from catslam_ros.offline import products
from catslam_ros.storage.map_reader import MapReader

MAX_POINTS, MAX_CELLS = 600_000, 16_000_000


def map_sections(saved: MapReader) -> Iterator[tuple[str, str, str]]:
    """The heading, note and body of each. The map must have been closed, so its poses are fresh."""
    if not saved.cloud_indices() or not (places := joined(list(saved.places()), saved.closures())):
        return
    drawing = Drawing(products.saved_config(saved).mapping, MAX_POINTS, MAX_CELLS)
    for map_from_base, cloud in products.placed_clouds(saved, places):
        drawing.add(map_from_base, cloud)
    if not (whole := drawing.points.cloud()):
        return
    yield (
        "Cloud",
        "Seen from above at a slant. Points that no camera saw are blue. "
        "<code>catslam export map.catslam --cloud map.ply</code> writes it in more detail.",
        _image(cloud_picture(whole, drawing.points.voxel_m), "jpeg", "the point cloud"),
    )
    grid, path_m = drawing.cells.grid(), np.array([p.map_from_base[:2, 3] for p in places])
    height_m, width_m = np.multiply(grid.cells.shape, grid.cell_m)
    yield (
        "Grid",
        f"{width_m:.0f} by {height_m:.0f} m. White is free, black is occupied, and the dots are "
        "keyframes. <code>catslam export map.catslam --grid map.yaml</code> writes it for Nav2.",
        _image(grid_picture(grid, path_m), "png", "the occupancy grid"),
    )
    yield "Map quality", *_quality(quality.measure(places, saved.cloud))


def _quality(found: quality.Quality) -> tuple[str, str]:
    if not found.after:
        return "No flat wall was mapped on two passes, so there is nothing to compare.", ""
    stages = {"before": found.before, "after": found.after}
    tables = {name: quality.table(patches) for name, patches in stages.items() if patches}
    head = "".join(f"<td>{what} {name}</td>" for what in ("angle", "offset") for name in tables)
    rows = "".join(
        f"<tr><th>{row}</th>"
        + "".join(f"<td>{values[row][0]:.2f}&deg;</td>" for values in tables.values())
        + "".join(f"<td>{100 * values[row][1]:,.1f} cm</td>" for values in tables.values())
        + "</tr>"
        for row in tables["after"]
    )
    return (
        f"How far two passes disagree about one wall, over {len(found.after)} patches, before and "
        f"after relaxation. Walls that end up over {quality.RADIUS_M:g} m apart are not paired.",
        f"<table><thead><tr><th></th>{head}</tr></thead><tbody>{rows}</tbody></table>",
    )


def _image(rgb: Image, kind: str, label: str) -> str:
    content = b64encode(cv2.imencode(f".{kind}", rgb[..., ::-1])[1].tobytes()).decode()
    return f'<img class="map" alt="{label}" src="data:image/{kind};base64,{content}">'
