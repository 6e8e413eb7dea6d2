"""`catslam export`."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from catslam_ros.cli import options
from catslam_ros.config import Config, MappingConfig
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_target, drafted_together

if TYPE_CHECKING:
    from catslam_ros.arrays import Pose
    from catslam_ros.geometry.clouds import Cloud
    from catslam_ros.records.closures import Closure
    from catslam_ros.records.keyframes import KeyframeSummary
    from catslam_ros.storage.map_reader import MapReader

log = logging.getLogger(__name__)

MAX_POINTS, MAX_CELLS = 4_000_000, 64_000_000
UNJOINED = "only sessions that are not joined have points; drive on until one is"
UNJOINED_GRAPH = (
    "%s: %d of its %d poses are of sessions that no closure joins to the first, so their place "
    "relative to it is not known"
)


def export(
    map_file: Annotated[Path, typer.Argument(metavar="MAP", help="A map.catslam file.")],
    cloud: Annotated[Path | None, typer.Option(metavar="F.ply", help="The point cloud.")] = None,
    grid: Annotated[
        Path | None, typer.Option(metavar="F.yaml", help="The occupancy grid, for Nav2.")
    ] = None,
    graph: Annotated[Path | None, typer.Option(metavar="F.g2o", help="The pose graph.")] = None,
    trajectory: Annotated[
        Path | None, typer.Option(metavar="F.tum", help="The keyframes' relaxed poses.")
    ] = None,
    settings: options.Settings = None,
) -> None:
    """Write a map's cloud, grid, graph or trajectory for other tools."""
    targets = _checked_targets(map_file, cloud, grid, graph, trajectory)

    from catslam_ros.formats.g2o import export_g2o
    from catslam_ros.formats.tum import write_tum
    from catslam_ros.graph.components import anchored_keyframes
    from catslam_ros.offline import products
    from catslam_ros.runtime.resources import use_one_thread
    from catslam_ros.storage.label_file import read_label_model
    from catslam_ros.storage.map_reader import MapReader

    use_one_thread()
    written: list[str] = []
    with closing(MapReader(map_file)) as saved, drafted_together(targets, index=grid) as drafts:
        saved.check_sound()
        config = _changed(products.saved_config(saved), settings)
        everywhere, closures = products.relaxed_places(saved), saved.closures()
        places = joined_places(everywhere, closures) if cloud or grid or trajectory else []
        metric = sum(place.motion == "metric" for place in everywhere)
        if (graph or trajectory) and not metric:
            raise CatslamError(
                f"{map_file} has no poses in metres, so no graph or trajectory; "
                "make it with --odometry or a stereo camera"
            )
        clouds = clouds_of(saved, places) if cloud or grid else None
        if clouds and cloud and config.mapping.label_model:
            model = read_label_model(config.mapping.label_model)
            clouds = ((pose, model.labelled(part)) for pose, part in clouds)
        if clouds:
            written += _draw(clouds, config.mapping, cloud, grid, drafts)
        if graph:
            export_g2o(drafts[graph], everywhere, closures)
            written.append(f"{graph}: {metric:,} poses")
            if apart := metric - len(anchored_keyframes(everywhere, closures)):
                log.warning(UNJOINED_GRAPH, graph, apart, metric)
        if trajectory:
            # Sessions go by their first stamps, and stay whole even if the clock was reset.
            starts_ns = {place.session: place.stamp_ns for place in reversed(places)}
            places.sort(key=lambda place: (starts_ns[place.session], place.index))
            stamps_ns = [place.stamp_ns for place in places]
            write_tum(drafts[trajectory], stamps_ns, [place.map_from_base for place in places])
            written.append(f"{trajectory}: {len(places):,} poses")
    typer.echo("\n".join(written))


def joined_places(
    everywhere: "list[KeyframeSummary]", closures: "list[Closure]"
) -> "list[KeyframeSummary]":
    """Those that share a frame with the first, with a warning if there are others."""
    from catslam_ros.graph.components import anchored_keyframes

    places = anchored_keyframes(everywhere, closures)
    if 0 < len(places) < len(everywhere):
        log.warning(
            "left out %d of %d keyframes, whose sessions no closure joins to the first",
            len(everywhere) - len(places),
            len(everywhere),
        )
    return places


def clouds_of(
    saved: "MapReader", places: "list[KeyframeSummary]"
) -> "Iterator[tuple[Pose, Cloud]]":
    """Each with its `map_from_base`. With no places, the clouds are matched to each other."""
    from catslam_ros.offline import products

    if not saved.cloud_indices():
        raise CatslamError(
            f"{saved.path} has no points; make it with a laser, or with a stereo camera "
            "(and, on a robot, the mapper node)"
        )
    return products.placed_clouds(saved, places) if places else products.chained_clouds(saved)


def _checked_targets(
    map_file: Path, cloud: Path | None, grid: Path | None, *others: Path | None
) -> list[Path]:
    from catslam_ros.formats.grid_file import IMAGE_SUFFIX

    targets = [*filter(None, (cloud, grid, *others))]
    if not targets:
        raise CatslamError(
            "there is nothing to export; give --cloud, --grid, --graph or --trajectory"
        )
    # Readers choose a cloud's format by its name, and a grid's image takes the name too.
    for path, suffixes in (cloud, [".ply"]), (grid, [".yaml", ".yml"]):
        if path and path.suffix.lower() not in suffixes:
            raise CatslamError(
                f"{path} would be in another format than it says; end it in {suffixes[0]}"
            )
    if grid:
        targets.append(grid.with_suffix(IMAGE_SUFFIX))
    files = [path.resolve() for path in targets]
    for path, file in zip(targets, files, strict=True):
        if file == map_file.resolve():
            raise CatslamError(f"{path} is the map itself; choose another file")
        check_target(path, map_file)
        if files.count(file) > 1:
            raise CatslamError(f"{path} would be written twice; give each export its own file")
    return targets


def _changed(begun: Config, settings: list[str] | None) -> Config:
    config = options.apply_settings(begun, settings)
    for name in config.changes_from(begun):
        if not name.startswith("mapping."):
            log.warning("%s has no effect on an export; set it in `catslam run`", name)
    return config


def _draw(
    clouds: "Iterable[tuple[Pose, Cloud]]",
    config: MappingConfig,
    cloud_path: Path | None,
    grid_path: Path | None,
    drafts: dict[Path, Path],
) -> Iterator[str]:
    """Yields a line for the user about each file."""
    from catslam_ros.formats.grid_file import IMAGE_SUFFIX, write_grid
    from catslam_ros.formats.ply import write_ply
    from catslam_ros.mapping.grid import GridBuilder
    from catslam_ros.mapping.map_cloud import CloudBuilder, place

    points, cells, count = CloudBuilder(MAX_POINTS), GridBuilder(config, MAX_CELLS), 0
    for map_from_base, cloud in clouds:
        count += len(cloud)
        if cloud_path:
            points.add(place(map_from_base, cloud))
        if grid_path:
            cells.add(map_from_base, cloud)
    if not count:
        raise CatslamError(UNJOINED)
    if cloud_path:
        write_ply(drafts[cloud_path], whole := points.cloud())
        yield f"{cloud_path}: {len(whole):,} points"
    if grid_path:
        grid = cells.grid()
        if grid.cell_m != config.cell_m:
            log.warning("the map is too large for cells of %g m", config.cell_m)
        write_grid(drafts[grid_path], grid, drafts[grid_path.with_suffix(IMAGE_SUFFIX)])
        height, width = grid.cells.shape
        yield f"{grid_path}: {width} x {height} cells of {grid.cell_m:g} m"
