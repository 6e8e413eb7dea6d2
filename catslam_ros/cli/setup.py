"""`catslam setup`. In a colcon install, `workspace` has installed the libraries by now."""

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
    """Finish an install: get the libraries and the model for night, compile, and check."""
    from catslam_ros.cli import installation

    if faults := installation.import_everything():
        raise CatslamError(
            f"the install is not whole: {'; '.join(dict.fromkeys(faults))}. In a workspace, run "
            "`rosdep install`, build and source it; elsewhere, install catslam_ros with pip again"
        )
    typer.echo("Every library is here, and the kernels are compiled.")
    for line in installation.absent_extras():
        typer.echo(line)
    typer.echo(f"The model is ready in {_get_model(model)}.")


def _get_model(named: Path | None) -> Path:
    from catslam_ros.formats.drafts import user_path
    from catslam_ros.storage import model_file

    folder = user_path(named) if named else model_file.usual_folder()
    try:
        model_file.read_model(folder)
    except CatslamError:
        from catslam_ros.storage.model_conversion import convert
        from catslam_ros.storage.model_download import fetch_weights

        folder.mkdir(parents=True, exist_ok=True)  # A bad folder is named before the download.
        model_file.write_model(folder, convert(fetch_weights()))
    return folder
