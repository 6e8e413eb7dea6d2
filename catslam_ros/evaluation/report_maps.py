"""The report's sections on the cloud, the grid and their quality."""

from collections.abc import Iterator

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.evaluation.report_charts import image_tag
from catslam_ros.formats.grid_file import grid_image
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.mapping import quality
from catslam_ros.mapping.floor_grids import MAX_CELLS, draw_floors
from catslam_ros.mapping.map_cloud import CloudBuilder, MapCloud, place
from catslam_ros.offline import products
from catslam_ros.records.grids import Grid
from catslam_ros.storage.map_reader import MapReader
from catslam_ros.storage.stored_grid import read_stored_grid

MAX_POINTS = 600_000
FLAT_M = 0.01
"""A cloud that is flatter, and has no colour, shows nothing that the grid does not."""
PAIR_PX = 330, 220
PAIR_COLOURS = (86, 180, 233), (230, 159, 0)


def map_sections(saved: MapReader) -> Iterator[tuple[str, str, str]]:
    """The heading, note and body of each. The map must have been closed, so its poses are fresh."""
    if not saved.cloud_indices() or not (
        places := anchored_keyframes(saved.summaries(), saved.closures())
    ):
        return
    points = CloudBuilder(MAX_POINTS)
    for part in products.keyframe_clouds(saved, places):
        points.add(place(part.map_from_base, part.cloud))
    if not (whole := points.cloud()):
        return
    if whole.seen.any() or np.ptp(whole.points[:, 2]) > FLAT_M:
        yield (
            "Cloud",
            "Seen from above at a slant. Points that no camera saw are blue. "
            "<code>catslam export map.catslam --cloud map.ply</code> writes it in more detail.",
            _image(cloud_picture(whole, points.voxel_m), "jpeg", "the point cloud"),
        )
    config = products.saved_config(saved).mapping
    if (stored := read_stored_grid(saved, config)) and stored.is_only_floor:
        grids = {
            0: (
                stored,
                np.array([stored.level_from_map[:2] @ p.map_from_base[:, 3] for p in places]),
            )
        }
    else:
        grids = draw_floors(config, MAX_CELLS, products.keyframe_clouds(saved, places))
    for floor, (grid, path_m) in grids.items():
        height_m, width_m = np.multiply(grid.cells.shape, grid.cell_m)
        yield (
            f"Grid of floor {floor}" if floor else "Grid",
            f"{width_m:.0f} by {height_m:.0f} m. White is free, black is occupied, and the dots "
            "are keyframes. <code>catslam export map.catslam --grid map.yaml</code> writes it "
            "for Nav2.",
            _image(grid_picture(grid, path_m), "png", "the occupancy grid"),
        )
    yield "Map quality", *_quality(quality.measure(places, saved.cloud))


def scans_image(match: Array, query: Array) -> str:
    """The points of a closure's two keyframes, in one frame, seen from above."""
    low, high = np.percentile(np.vstack([match, query])[:, :2], [2, 98], axis=0)
    px_per_m = 0.9 * (PAIR_PX / np.maximum(high - low, 1.0)).min()
    picture = np.full((*PAIR_PX[::-1], 3), BACKGROUND, np.uint8)
    # The earlier dots are larger, so that they still show where the two agree.
    for points, colour, dot_px in zip((match, query), PAIR_COLOURS, (3, 1), strict=True):
        pixels = (points[:, :2] - (low + high) / 2) * [px_per_m, -px_per_m] + np.divide(PAIR_PX, 2)
        x, y = pixels[((pixels >= 0) & (pixels < PAIR_PX)).all(axis=1)].astype(int).T
        marks = np.zeros(picture.shape[:2], np.uint8)
        marks[y, x] = 1
        picture[cv2.dilate(marks, np.ones((dot_px, dot_px), np.uint8)) > 0] = colour
    return _image(picture, "png", "the scans of both visits")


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
    content = cv2.imencode(f".{kind}", rgb[..., ::-1])[1].tobytes()
    return image_tag(content, label, kind=kind)


WIDTH_PX, MAX_HEIGHT_PX = 1100, 800
BACKGROUND = 22, 28, 38
DIP_RAD = np.radians(55)
MAX_DOT_PX = 3


def cloud_picture(cloud: MapCloud, voxel_m: float) -> Image:
    """RGB, looking down and along y. Points that no camera saw are blue, paler with height."""
    x, y, z = cloud.points.T
    flat = np.c_[x, -y * np.sin(DIP_RAD) - z * np.cos(DIP_RAD)]
    low, high = np.percentile(flat, [0.3, 99.7], axis=0)
    span_m = np.maximum(high - low, 1.0) * 1.06
    px_per_m = (np.array([WIDTH_PX, MAX_HEIGHT_PX]) / span_m).min()
    size = np.array([WIDTH_PX, max(round(span_m[1] * px_per_m), 1)])
    pixels = ((flat - (low + high) / 2) * px_per_m + size / 2).astype(int)

    floor_m, top_m = np.percentile(z, [2, 98])
    heights = np.clip((z - floor_m) / max(top_m - floor_m, 0.1), 0, 1)
    tints = (np.outer(heights, [110, 120, 120]) + np.array([40, 70, 110])).astype(np.uint8)
    colours = np.where(cloud.seen[:, None], cloud.colours, tints)

    rows = np.flatnonzero(((pixels >= 0) & (pixels < size)).all(axis=1))
    rows = rows[np.argsort((z * np.sin(DIP_RAD) - y * np.cos(DIP_RAD))[rows])]
    # Each pixel takes the rank of its nearest point, and dilation widens the dots in that order.
    ranks = np.zeros(size[::-1], np.float32)
    ranks[pixels[rows, 1], pixels[rows, 0]] = np.arange(1, len(rows) + 1)
    dot_px = int(np.clip(np.ceil(1.5 * voxel_m * px_per_m), 1, MAX_DOT_PX))
    widened = cv2.dilate(ranks, np.ones((dot_px, dot_px), np.uint8)).astype(int)
    return np.vstack([BACKGROUND, colours[rows]]).astype(np.uint8)[widened]


def grid_picture(grid: Grid, path_m: Array) -> Image:
    """RGB, with a dot at each row of x, y."""
    image = grid_image(grid)
    height, width = image.shape
    scale = min(WIDTH_PX / width, MAX_HEIGHT_PX / height)
    if scale < 1:  # Walls are a cell thick, and would fade.
        image = cv2.erode(image, np.ones((int(np.ceil(1 / scale)),) * 2, np.uint8))
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    small = cv2.resize(image, size, interpolation=cv2.INTER_NEAREST)
    picture = cv2.cvtColor(small, cv2.COLOR_GRAY2RGB)
    for x, y in ((path_m - grid.corner_m) / grid.cell_m * scale).astype(int).tolist():
        cv2.circle(picture, (x, size[1] - 1 - y), 1, (0, 114, 178), -1)
    return picture
