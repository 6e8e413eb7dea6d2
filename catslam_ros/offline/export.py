"""Writes a saved map's cloud, grid, graph and trajectory, and labelled clouds, for other tools."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_target, drafted_together, is_database
from catslam_ros.formats.g2o import export_g2o
from catslam_ros.formats.grid_file import IMAGE_SUFFIX, write_grid
from catslam_ros.formats.ply import write_ply
from catslam_ros.formats.tum import write_tum
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.mapping.grid import GridBuilder
from catslam_ros.mapping.labels.model import MIN_POINTS, LabelModel
from catslam_ros.mapping.map_cloud import UNSEEN_GREY, CloudBuilder, MapCloud, place
from catslam_ros.offline import on_earth, products
from catslam_ros.records.keyframes import KeyframeSummary
from catslam_ros.sources.datasets.labelled import cloud_files, read_cloud
from catslam_ros.storage.label_file import read_label_model
from catslam_ros.storage.map_reader import MapReader

log = logging.getLogger(__name__)

MAX_POINTS, MAX_CELLS = 4_000_000, 64_000_000
_UNJOINED_GRAPH = (
    "%s: %d of its %d poses are of sessions that no closure joins to the first, so their place "
    "relative to it is not known"
)


def export_map(
    map_file: Path,
    change_settings: Callable[[Config], Config],
    cloud: Path | None,
    grid: Path | None,
    graph: Path | None,
    trajectory: Path | None,
    geojson: Path | None = None,
) -> list[str]:
    """Write the files that have a path, all or none. Returns a line for the user about each."""
    image = grid.with_suffix(IMAGE_SUFFIX) if grid else None
    targets = [*filter(None, (cloud, grid, graph, trajectory, geojson, image))]
    _check_targets(map_file, targets)
    written = []
    with closing(MapReader(map_file)) as saved, drafted_together(targets, index=grid) as drafts:
        saved.check_sound()
        config = change_settings(products.saved_config(saved)).mapping
        keyframes = products.relaxed_summaries(saved)
        closures = saved.closures()
        joined = _joined(saved, keyframes) if cloud or grid or trajectory else []
        metric = sum(keyframe.motion == "metric" for keyframe in keyframes)
        if (graph or trajectory) and not metric:
            raise CatslamError(
                f"{map_file} has no poses in metres, so no graph or trajectory; "
                "make it with --odometry or a stereo camera"
            )
        points = CloudBuilder(MAX_POINTS) if cloud else None
        cells = GridBuilder(config, MAX_CELLS) if grid else None
        if points or cells:
            model = read_label_model(config.label_model) if cloud and config.label_model else None
            _draw(saved, joined, model, points, cells)
        if cloud and points:
            write_ply(drafts[cloud], whole := points.cloud())
            written.append(f"{cloud}: {len(whole):,} points")
        if grid and image and cells:
            if cells.cell_m != config.cell_m:
                log.warning("the map is too large for cells of %g m", config.cell_m)
            write_grid(drafts[grid], drafts[image], drawn := cells.grid())
            height, width = drawn.cells.shape
            written.append(f"{grid}: {width} x {height} cells of {drawn.cell_m:g} m")
        if graph:
            export_g2o(drafts[graph], keyframes, closures)
            written.append(f"{graph}: {metric:,} poses")
            if apart := metric - len(anchored_keyframes(keyframes, closures)):
                log.warning(_UNJOINED_GRAPH, graph, apart, metric)
        if trajectory:
            # Sessions are sorted by their first stamps, and stay whole even if the clock was reset.
            starts_ns = {keyframe.session: keyframe.stamp_ns for keyframe in reversed(joined)}
            joined.sort(key=lambda keyframe: (starts_ns[keyframe.session], keyframe.index))
            stamps_ns = [keyframe.stamp_ns for keyframe in joined]
            write_tum(drafts[trajectory], stamps_ns, (one.map_from_base for one in joined))
            written.append(f"{trajectory}: {len(joined):,} poses")
        if geojson:
            count = on_earth.write_geojson(drafts[geojson], map_file, keyframes, closures)
            written.append(f"{geojson}: {count:,} poses")
    return written


def export_labels(path: Path, model_file: Path, out: Path) -> Iterator[str]:
    """Label a map, a cloud or a folder of clouds. Yields a line for the user about each file."""
    model = read_label_model(model_file)
    if path.is_file() and (path.suffix.lower() == ".catslam" or is_database(path)):
        check_target(out, path, model_file)
        points = CloudBuilder(MAX_POINTS)
        with closing(MapReader(path)) as saved:
            saved.check_sound()
            _draw(saved, _joined(saved, products.relaxed_summaries(saved)), model, points, None)
        yield _write_labelled(path, out, points.cloud(), model)
        return
    targets = {f: out / f"{f.stem}.ply" if path.is_dir() else out for f in cloud_files(path)}
    inputs = {file.resolve(): file for file in targets}
    for target in targets.values():
        check_target(target, inputs.get(target.resolve()), model_file)
    for file, target in targets.items():
        cloud = place(np.eye(4), model.labelled(read_cloud(file)))
        yield _write_labelled(file, target, cloud, model)


def _check_targets(map_file: Path, targets: list[Path]) -> None:
    files = [path.resolve() for path in targets]
    for path, file in zip(targets, files, strict=True):
        if file == map_file.resolve():
            raise CatslamError(f"{path} is the map itself; choose another file")
        check_target(path, map_file)
        if files.count(file) > 1:
            raise CatslamError(f"{path} would be written twice; give each export its own file")


def _joined(saved: MapReader, keyframes: list[KeyframeSummary]) -> list[KeyframeSummary]:
    """The keyframes that share a frame with the first, with a warning if there are others."""
    joined = anchored_keyframes(keyframes, saved.closures())
    if 0 < len(joined) < len(keyframes):
        message = "left out %d of %d keyframes, whose sessions no closure joins to the first"
        log.warning(message, len(keyframes) - len(joined), len(keyframes))
    return joined


def _draw(
    saved: MapReader,
    joined: list[KeyframeSummary],
    model: LabelModel | None,
    points: CloudBuilder | None,
    cells: GridBuilder | None,
) -> None:
    """Add the map's clouds to the builders. With no metric poses, scan matching places them."""
    if not saved.cloud_indices():
        raise CatslamError(
            f"{saved.path} has no points; make it with a laser, or with a stereo camera "
            "(and, on a robot, the mapper node)"
        )
    clouds = products.placed_clouds(saved, joined) if joined else products.chained_clouds(saved)
    count = 0
    for map_from_base, cloud in clouds:
        count += len(cloud)
        if points:
            points.add(place(map_from_base, model.labelled(cloud) if model else cloud))
        if cells:
            cells.add(map_from_base, cloud)
    if not count:
        raise CatslamError("only sessions that are not joined have points; drive on until one is")


def _write_labelled(source: Path, path: Path, cloud: MapCloud, model: LabelModel) -> str:
    if not cloud.labels.any():
        raise CatslamError(
            f"{source} has too little to label; give clouds of {MIN_POINTS} points or more"
        )
    palette = np.vstack([np.full(3, UNSEEN_GREY, np.uint8), model.colours])
    write_ply(path, replace(cloud, colours=palette[cloud.labels], seen=cloud.labels > 0))
    shares = np.bincount(cloud.labels, minlength=len(palette)) / len(cloud)
    parts = (f"{n} {name} {shares[n]:.0%}" for n, name in enumerate(model.names, 1))
    return f"{path}: {len(cloud):,} points; {', '.join(parts)}"
