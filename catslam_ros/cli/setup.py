"""`catslam setup`. In a colcon install, `workspace` has installed the libraries by now."""

import ctypes.util
import importlib
import shutil
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.cli.options import with_progress
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import user_path
from catslam_ros.workspace import PINS

PACKAGE = Path(__file__).parents[1]
_OPTIONAL = {
    "launch": "`ros2 launch`; `catslam launch` does the same",
    "launch_ros": "`ros2 launch`; `catslam launch` does the same",
    "sklearn": "`catslam label train`",
}
"""Python modules, and what does not work without each."""


def setup(
    model: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Put the model here, for `detector.model` to name."),
    ] = None,
) -> None:
    """Finish an install: get the libraries and the model for night, compile, and check."""
    if faults := import_everything():
        raise CatslamError(
            f"the install is not whole: {'; '.join(dict.fromkeys(faults))}. In a workspace, run "
            "`rosdep install`, build and source it; elsewhere, install catslam_ros with pip again"
        )
    typer.echo("Every library is here, and the kernels are compiled.")
    for line in absent_extras():
        typer.echo(line)
    typer.echo(f"The model is ready in {_get_model(model)}.")


def _get_model(named: Path | None) -> Path:
    from catslam_ros.storage import model_file

    folder = user_path(named) if named else model_file.usual_folder()
    try:
        model_file.read_model(folder)
    except CatslamError:
        from catslam_ros.storage.model_conversion import convert, fetch_weights

        folder.mkdir(parents=True, exist_ok=True)  # A bad folder is named before the download.
        model_file.write_model(folder, convert(fetch_weights()))
    return folder


def import_everything() -> list[str]:
    """Import the whole package, which compiles its kernels. Returns a line for each fault."""
    faults: dict[str, str] = {}
    names = _modules(with_nodes=PINS.exists() or bool(find_spec("catslam_ros.msg")))
    for name in with_progress(["catslam_ros.runtime.kernels", *names], len(names) + 1, "Compiling"):
        try:
            module = importlib.import_module(name)
        except ModuleNotFoundError as error:
            if (missing := str(error.name)).partition(".")[0] not in _OPTIONAL:
                faults[missing] = f"the Python module {missing} is missing"
        except Exception as error:  # A library that does not fit another may raise anything.
            faults.setdefault(str(error), f"{name} cannot be imported: {error}")
        else:
            if name == "catslam_ros.runtime.kernels":
                module.notice.is_due = False
    return [*faults.values(), *_unimported_faults()]


def absent_extras() -> list[str]:
    """A line for each thing that only some users need, and that is not here."""
    if not find_spec("catslam_ros.msg"):
        return ["This install has no ROS messages, so no nodes. `catslam run` needs none."]
    absent = {
        name: use for name, use in _OPTIONAL.items() if name != "launch" and not find_spec(name)
    }
    if not shutil.which("rviz2"):
        absent["rviz2"] = "`rviz:=true`"
    if not ctypes.util.find_library("dc1394"):
        absent["libdc1394"] = "the Bumblebee and Ladybug drivers"
    return [f"{name} is not here. It is needed only for {use}." for name, use in absent.items()]


def _modules(with_nodes: bool) -> list[str]:
    paths = (path.relative_to(PACKAGE).with_suffix("") for path in PACKAGE.rglob("[!_]*.py"))
    skipped = {"msg", "srv"} if with_nodes else {"msg", "srv", "nodes"}
    return sorted(".".join([PACKAGE.name, *p.parts]) for p in paths if p.parts[0] not in skipped)


def _unimported_faults() -> list[str]:
    """Check the libraries that the package loads only when it uses them."""
    faults = []
    for name, part in ("onnxruntime", "InferenceSession"), ("cv2", "xfeatures2d"):
        try:
            getattr(importlib.import_module(name), part)
        except ImportError:
            faults.append(f"the Python module {name} is missing")
        except AttributeError:
            faults.append(
                f"{name} has no {part}, so another build of it hides the one that we need"
            )
    return faults
