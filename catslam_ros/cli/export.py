"""`catslam export`."""

import logging
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from catslam_ros.cli import options
from catslam_ros.config import MappingConfig
from catslam_ros.errors import CatslamError

if TYPE_CHECKING:
    from catslam_ros.arrays import Pose
    from catslam_ros.geometry.clouds import Cloud

log = logging.getLogger(__name__)

MAX_POINTS, MAX_CELLS = 4_000_000, 64_000_000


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
    _check_targets(map_file, {".ply": cloud, ".yaml": grid, ".g2o": graph, ".tum": trajectory})

    from catslam_ros.mapping.drawing import joined
    from catslam_ros.pipeline import products
    from catslam_ros.sources.tum import write_tum
    from catslam_ros.storage.g2o import export_g2o
    from catslam_ros.storage.label_file import read_label_model
    from catslam_ros.storage.map_reader import MapReader
    from catslam_ros.threads import use_one_thread

    use_one_thread()
    with closing(MapReader(map_file)) as saved:
        config = options.apply_settings(products.saved_config(saved), settings)
        everywhere, closures = products.relaxed_places(saved, config), saved.closures()
        places = joined(everywhere, closures)
        if (graph or trajectory) and not places:
            raise CatslamError(
                f"{map_file} has no poses in metres, so no graph or trajectory; "
                "make it with --odometry or a stereo camera"
            )
        if (cloud or grid) and not saved.cloud_indices():
            raise CatslamError(
                f"{map_file} has no points, so no cloud or grid; make it with a laser, or with a "
                "stereo camera (and, on a robot, the mapper node)"
            )
        if places and (cloud or grid or trajectory) and len(places) < len(everywhere):
            log.warning(
                "left out %d of %d keyframes, whose sessions no closure joins to the first",
                len(everywhere) - len(places),
                len(everywhere),
            )
        for path in filter(None, (cloud, grid, graph, trajectory)):
            path.parent.mkdir(parents=True, exist_ok=True)
        if cloud or grid:
            clouds = (
                products.placed_clouds(saved, places) if places else products.chained_clouds(saved)
            )
            if cloud and config.mapping.label_model:
                model = read_label_model(config.mapping.label_model)
                clouds = ((pose, model.labelled(part)) for pose, part in clouds)
            _draw(clouds, config.mapping, cloud, grid)
    if graph:
        export_g2o(graph, everywhere, closures)
        typer.echo(f"{graph}: {sum(place.motion == 'metric' for place in everywhere):,} poses")
    if trajectory:
        places.sort(key=lambda place: place.stamp_ns)
        write_tum(trajectory, [p.stamp_ns for p in places], [p.map_from_base for p in places])
        typer.echo(f"{trajectory}: {len(places):,} poses")


def _check_targets(map_file: Path, targets: dict[str, Path | None]) -> None:
    if not any(targets.values()):
        raise CatslamError(
            "there is nothing to export; give --cloud, --grid, --graph or --trajectory"
        )
    for suffix, path in targets.items():
        if path and path.resolve() == map_file.resolve():
            raise CatslamError(f"{path} is the map itself; choose another file")
        # Readers choose a cloud's format by its name, and a grid's image takes the name too.
        if path and suffix in (".ply", ".yaml") and path.suffix.lower() not in (suffix, ".yml"):
            raise CatslamError(
                f"{path} would be in another format than it says; end it in {suffix}"
            )


def _draw(
    clouds: "Iterable[tuple[Pose, Cloud]]",
    config: MappingConfig,
    cloud_path: Path | None,
    grid_path: Path | None,
) -> None:
    from catslam_ros.mapping.drawing import Drawing
    from catslam_ros.storage.grid_file import write_grid
    from catslam_ros.storage.ply import write_ply

    drawing = Drawing(config, MAX_POINTS, MAX_CELLS)
    for map_from_base, cloud in clouds:
        drawing.add(map_from_base, cloud)
    if not (whole := drawing.points.cloud()):
        raise CatslamError("only sessions that are not joined have points; drive on until one is")
    if cloud_path:
        write_ply(cloud_path, whole)
        typer.echo(f"{cloud_path}: {len(whole):,} points")
    if grid_path:
        grid = drawing.cells.grid()
        if grid.cell_m != config.cell_m:
            log.warning("the map is too large for cells of %g m", config.cell_m)
        write_grid(grid_path, grid)
        height, width = grid.cells.shape
        typer.echo(f"{grid_path}: {width} x {height} cells of {grid.cell_m:g} m")
