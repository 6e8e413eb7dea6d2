"""`catslam salvage`."""

from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.errors import CatslamError


def salvage(
    map_file: Annotated[
        Path, typer.Argument(metavar="MAP", help="A damaged map. It is only read.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file for what is sound.")],
) -> None:
    """Write the sound part of a damaged map to a new file, and say what is missing."""
    from catslam_ros.storage import salvage

    if out.exists():
        raise CatslamError(f"{out} exists; choose a new name")
    missing = salvage.salvage(map_file, out)
    typer.echo(f"Wrote {out}" + (":" if missing else ". Nothing is missing."))
    for line in missing:
        typer.echo(f"  {line}")
