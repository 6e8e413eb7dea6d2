"""Imports the whole package, which compiles its kernels and shows what an install lacks."""

import ctypes.util
import importlib
import shutil
from importlib.util import find_spec
from pathlib import Path

from catslam_ros.cli.console import with_progress
from catslam_ros.workspace import PINS

PACKAGE = Path(__file__).parents[1]
_OPTIONAL = {
    "launch": "`ros2 launch`; `catslam launch` does the same",
    "launch_ros": "`ros2 launch`; `catslam launch` does the same",
    "sklearn": "`catslam label train`",
}
"""Python modules, and what does not work without each."""


def import_everything() -> list[str]:
    """Returns a line for each cause of failure."""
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
    """Of the libraries that are loaded only when they are used."""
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
