"""Writes a saved map's cloud, grid, graph and trajectory, and labelled clouds, for other tools."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from catslam_ros.config import Config, MappingConfig
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_target, drafted_together, is_database
from catslam_ros.formats.g2o import export_g2o
from catslam_ros.formats.grid_file import IMAGE_SUFFIX, write_grid
from catslam_ros.formats.ply import write_ply
from catslam_ros.formats.tum import write_tum
from catslam_ros.graph.components import anchored_keyframes
from catslam_ros.mapping.floor_grids import draw_floors
from catslam_ros.mapping.labels.model import MIN_POINTS, LabelModel
from catslam_ros.mapping.map_cloud import UNSEEN_GREY, CloudBuilder, MapCloud, place
from catslam_ros.offline import on_earth, products
from catslam_ros.records.grids import Grid
from catslam_ros.records.keyframes import KeyframeCloud, KeyframeSummary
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
    targets = [*filter(None, (cloud, graph, trajectory, geojson))]
    targets += _grid_files(grid) if grid else ()
    _check_targets(map_file, targets)
    written = []
    with closing(MapReader(map_file)) as saved, ExitStack() as stack:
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
        grids = _floor_grids(grid, config, _clouds(saved, joined)) if grid else {}
        targets += [file for path in grids if path != grid for file in _grid_files(path)]
        _check_targets(map_file, targets)
        drafts = stack.enter_context(drafted_together(targets, index=grid))
        if cloud:
            model = read_label_model(config.label_model) if config.label_model else None
            write_ply(drafts[cloud], whole := _map_cloud(_clouds(saved, joined), model))
            written.append(f"{cloud}: {len(whole):,} points")
        for path, drawn in grids.items():
            yaml_draft, image_draft = (drafts[file] for file in _grid_files(path))
            write_grid(yaml_draft, image_draft, drawn)
            height, width = drawn.cells.shape
            written.append(f"{path}: {width} x {height} cells of {drawn.cell_m:g} m")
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
        with closing(MapReader(path)) as saved:
            saved.check_sound()
            joined = _joined(saved, products.relaxed_summaries(saved))
            cloud = _map_cloud(_clouds(saved, joined), model)
        yield _write_labelled(path, out, cloud, model)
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


def _clouds(saved: MapReader, joined: list[KeyframeSummary]) -> Iterator[KeyframeCloud]:
    """With no metric poses, scan matching places them."""
    if not saved.cloud_indices():
        raise CatslamError(
            f"{saved.path} has no points; make it with a laser, or with a stereo camera "
            "(and, on a robot, the mapper node)"
        )
    parts = products.keyframe_clouds(saved, joined) if joined else products.chained_clouds(saved)
    if not (first := next(parts, None)):
        raise CatslamError("only sessions that are not joined have points; drive on until one is")
    return chain([first], parts)


def _map_cloud(parts: Iterator[KeyframeCloud], model: LabelModel | None) -> MapCloud:
    points = CloudBuilder(MAX_POINTS)
    for part in parts:
        points.add(place(part.map_from_base, model.labelled(part.cloud) if model else part.cloud))
    return points.cloud()


def _floor_grids(
    path: Path, config: MappingConfig, parts: Iterator[KeyframeCloud]
) -> dict[Path, Grid]:
    """The floor on which the map began has the given path, and the others are named after it."""
    grids = {floor: grid for floor, (grid, _) in draw_floors(config, MAX_CELLS, parts).items()}
    if any(grid.cell_m != config.cell_m for grid in grids.values()):
        log.warning("the map is too large for cells of %g m", config.cell_m)
    if (tilt_deg := np.degrees(np.arccos(grids[0].level_from_map[2, 2]))) > 0:
        log.warning("the map's z is %.0f° from upright, so its grid is turned level", tilt_deg)
    return {
        path.with_suffix(f".floor{floor}{path.suffix}") if floor else path: grid
        for floor, grid in grids.items()
    }


def _grid_files(path: Path) -> tuple[Path, Path]:
    return path, path.with_suffix(IMAGE_SUFFIX)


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
