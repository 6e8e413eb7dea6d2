"""The private Python environment of a colcon install, with the libraries that rosdep lacks.

Our executables start themselves again in it, so nothing is exported and other packages never see
it. This file runs before those libraries exist, so it imports only the standard library.
"""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from catslam_ros.errors import CatslamError

PINS = Path(__file__).with_name("workspace.txt")
"""CMake installs it. A wheel and a checkout have none, and use the Python that they are run by."""
_ONLY_FROM_PIP = "gtsam", "numba", "rosbags", "small_gicp"


def folder() -> Path:
    home = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")  # noqa: PTH111
    return Path(home, "catslam", "python{}.{}".format(*sys.version_info))


def python() -> str:
    """The interpreter that has our libraries."""
    if not PINS.exists():
        return sys.executable
    if _is_ready():
        return str(folder() / "bin" / "python")
    if not all(map(find_spec, _ONLY_FROM_PIP)):  # They may have been installed in some other way.
        state = "are those of another release" if _stamp().exists() else "are not installed"
        raise CatslamError(f"catslam_ros's Python libraries {state}; run `catslam setup`")
    return sys.executable


def enter(may_install: bool) -> None:
    """Start this program again in the private environment, if it belongs there."""
    try:
        if may_install and PINS.exists() and not _is_ready():
            _install()
        if (own := python()) != sys.executable and Path(sys.prefix) != folder():
            os.execv(own, [own, *sys.argv])
    except CatslamError as error:
        sys.stderr.write(f"catslam: error: {error}\n")
        sys.exit(2)


def _stamp() -> Path:
    return folder() / PINS.name


def _is_ready() -> bool:
    try:
        is_current = _stamp().read_bytes() == PINS.read_bytes()
    except OSError:
        return False
    return is_current and (folder() / "bin" / "python").exists()


def _install() -> None:
    if not (3, 10) <= sys.version_info[:2] <= (3, 13):
        raise CatslamError(f"{sys.executable} is not Python 3.10 to 3.13; use the one of your ROS")
    if not find_spec("ensurepip"):
        raise CatslamError("Python's venv module is missing; run `sudo apt install python3-venv`")
    sys.stderr.write(f"catslam: installing Python libraries in {folder()} (a few minutes)\n")
    # ROS's own modules need the system's packages. `-I` keeps pip from counting the workspace's.
    make = [sys.executable, "-I", "-m", "venv", "--clear", "--system-site-packages", str(folder())]
    if subprocess.run(make).returncode:
        raise CatslamError(f"cannot create {folder()}; set XDG_DATA_HOME to a folder of your own")
    # Only wheels are taken, so the age of the system's pip and setuptools does not matter.
    options = "--quiet --no-deps --ignore-installed --only-binary :all: --disable-pip-version-check"
    pip = [str(folder() / "bin" / "python"), "-I", "-m", "pip", "install", *options.split()]
    if subprocess.run([*pip, "-r", str(PINS)], stdin=subprocess.DEVNULL).returncode:
        raise CatslamError(
            "pip could not install the libraries, for the reason above; check the network and the "
            "disk, and run `catslam setup` again"
        )
    _stamp().write_bytes(PINS.read_bytes())
