"""`catslam setup`."""

from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.errors import CatslamError


def setup(
    model: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Put the model here, for `detector.model` to name."),
    ] = None,
) -> None:
    """Download and convert the model that recognises places by night. It is done once."""
    from catslam_ros.paths import user_path
    from catslam_ros.storage import model_file

    folder = user_path(model) if model else model_file.usual_folder()
    try:
        model_file.read_model(folder)
    except CatslamError:
        from catslam_ros.storage.model_conversion import convert
        from catslam_ros.storage.model_download import fetch_weights

        folder.mkdir(parents=True, exist_ok=True)  # A bad folder is named before the download.
        model_file.write_model(folder, convert(fetch_weights()))
    typer.echo(f"The model is ready in {folder}.")
