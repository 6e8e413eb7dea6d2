"""`catslam merge`, `export`, `salvage` and `relax`, which write new files from maps and graphs."""

import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.cli import options
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_target

log = logging.getLogger(__name__)


def merge(
    first: Annotated[Path, typer.Argument(metavar="MAP", help="The map whose frame is kept.")],
    second: Annotated[Path, typer.Argument(metavar="OTHER_MAP", help="The map to join to it.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file for the joined map.")],
    settings: options.Settings = None,
) -> None:
    """Join two maps that were recorded apart, where they overlap."""
    from catslam_ros.offline import merge, products
    from catslam_ros.runtime.resources import use_one_thread
    from catslam_ros.storage.database_files import appearing
    from catslam_ros.storage.map_reader import MapReader
    from catslam_ros.storage.map_writer import start_afresh
    from catslam_ros.storage.vocabulary_file import read_vocabulary

    options.check_new(out)
    use_one_thread()
    with closing(MapReader(first)) as saved:
        config = Config().updated({"words.vocabulary": saved.settings.get("words.vocabulary", "")})
    config = options.apply_settings(config, settings)
    if config.localize:
        raise CatslamError(f"localize would add nothing of {second} to the map; leave it unset")
    with closing(MapReader(second)) as other, appearing(out) as draft:
        other.check_whole()
        start_afresh(draft, first, read_vocabulary(config.words.vocabulary).identity)
        added = options.with_progress(
            merge.merge(other, config, draft), len(other.indices()), "Merging"
        )
        anchored = [result.anchored for result in added]
        products.store_grid(draft, config)
    if any(anchored):
        typer.echo(f"Joined the two maps in {out}")
    else:
        typer.echo(f"Wrote {out}, but the maps share no place: a drive through both will join them")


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
    geojson: Annotated[
        Path | None, typer.Option(metavar="F.geojson", help="The path on Earth, if it had fixes.")
    ] = None,
    settings: options.Settings = None,
) -> None:
    """Write a map's cloud, grid, graph or trajectory for other tools."""
    if not (cloud or grid or graph or trajectory or geojson):
        raise CatslamError(
            "there is nothing to export; give --cloud, --grid, --graph, --trajectory or --geojson"
        )
    options.check_suffix(cloud, ".ply")
    options.check_suffix(grid, ".yaml", ".yml")

    from catslam_ros.offline.export import export_map
    from catslam_ros.runtime.resources import use_one_thread

    def change_settings(saved: Config) -> Config:
        config = options.apply_settings(saved, settings)
        for name in config.changes_from(saved):
            if not name.startswith("mapping."):
                log.warning("%s has no effect on an export; set it in `catslam run`", name)
        return config

    use_one_thread()
    typer.echo(
        "\n".join(export_map(map_file, change_settings, cloud, grid, graph, trajectory, geojson))
    )


def salvage(
    map_file: Annotated[
        Path, typer.Argument(metavar="MAP", help="A damaged map. It is only read.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file for what is sound.")],
) -> None:
    """Write the sound part of a damaged map to a new file, and say what is missing."""
    from catslam_ros.storage import salvage

    options.check_new(out)
    missing = salvage.salvage(map_file, out)
    typer.echo(f"Wrote {out}" + (":" if missing else ". Nothing is missing."))
    for line in missing:
        typer.echo(f"  {line}")


def relax(
    graph: Annotated[Path, typer.Argument(metavar="GRAPH.g2o", help="A 2D or 3D pose graph.")],
    out: Annotated[Path, typer.Option(metavar="FILE.g2o", help="Where to write the result.")],
) -> None:
    """Optimise a g2o pose graph, leaving out false closures."""
    from catslam_ros.formats.g2o import relax_g2o

    check_target(out)
    figures = relax_g2o(graph, out)
    text = "{poses} poses, {closures} closures, {left_out} left out; final error {error:.6g}"
    typer.echo(text.format(**figures))
