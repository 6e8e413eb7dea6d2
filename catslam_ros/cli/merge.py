"""`catslam merge`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.cli import options
from catslam_ros.cli.console import with_progress
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError


def merge(
    first: Annotated[Path, typer.Argument(metavar="MAP", help="The map whose frame is kept.")],
    second: Annotated[Path, typer.Argument(metavar="OTHER_MAP", help="The map to join to it.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file for the joined map.")],
    settings: options.Settings = None,
) -> None:
    """Join two maps that were recorded apart, where they overlap."""
    from catslam_ros.offline import merge
    from catslam_ros.runtime.resources import use_one_thread
    from catslam_ros.storage.database_files import appearing
    from catslam_ros.storage.map_reader import MapReader
    from catslam_ros.storage.map_writer import start_afresh
    from catslam_ros.storage.vocabulary_file import read_vocabulary

    if out.exists():
        raise CatslamError(f"{out} exists; choose a new name")
    use_one_thread()
    with closing(MapReader(first)) as saved:
        config = Config().updated({"words.vocabulary": saved.settings.get("words.vocabulary", "")})
    config = options.apply_settings(config, settings)
    if config.localize:
        raise CatslamError(f"localize would add nothing of {second} to the map; leave it unset")
    with closing(MapReader(second)) as other, appearing(out) as draft:
        other.check_whole()
        start_afresh(draft, first, read_vocabulary(config.words.vocabulary).identity)
        added = with_progress(merge.merge(other, config, draft), len(other.indices()), "Merging")
        anchored = [result.anchored for result in added]
    if any(anchored):
        typer.echo(f"Joined the two maps in {out}")
    else:
        typer.echo(f"Wrote {out}, but the maps share no place: a drive through both will join them")
