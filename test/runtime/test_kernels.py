import os
import shutil
import subprocess
import sys

import pytest
from support.paths import ROOT

from catslam_ros.cli import setup

KERNEL = """
from catslam_ros.kernels import njit
@njit("i8(i8)", cache=True)
def twice(x):
    return 2 * x
"""


@pytest.fixture
def package(tmp_path):
    (folder := tmp_path / "catslam_ros").mkdir()
    shutil.copy(ROOT / "catslam_ros/runtime/kernels.py", folder)
    (folder / "__init__.py").touch()
    (folder / "small.py").write_text(KERNEL)
    return folder


def said(package, **environment):
    """What importing the kernel prints. It must work."""
    command = [sys.executable, "-c", "from catslam_ros.small import twice; assert twice(4) == 8"]
    kept = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    options = {"cwd": package.parent, "env": kept | environment, "text": True}
    return subprocess.run(command, capture_output=True, check=True, **options).stderr


def test_a_read_only_install_compiles_once_into_the_user_s_cache_and_says_so(package, tmp_path):
    (package / "__pycache__").touch()  # Unlike a mode, a file in the way stops root too.
    home = str(tmp_path / "cache")
    assert said(package, XDG_CACHE_HOME=home).count("compiling numerical kernels") == 1
    assert said(package, XDG_CACHE_HOME=home) == ""


def test_with_nowhere_to_write_it_still_runs(package):
    (package / "__pycache__").touch()
    assert "set NUMBA_CACHE_DIR" in said(package, XDG_CACHE_HOME=str(package / "__pycache__"))


def test_setup_names_what_is_missing(monkeypatch):
    assert setup.import_everything() == []
    monkeypatch.delitem(sys.modules, "catslam_ros.graph.solver")
    monkeypatch.setitem(sys.modules, "gtsam", None)
    monkeypatch.delattr("cv2.xfeatures2d")
    assert setup.import_everything() == [
        "the Python module gtsam is missing",
        "cv2 has no xfeatures2d, so another build of it hides the one that we need",
    ]


DEFERRED = """
from catslam_ros import kernels
kernels.defer("catslam_ros.small")
from catslam_ros import small
assert kernels.notice.is_due
assert small.four_times(3) == 12 and not kernels.notice.is_due
"""


def test_a_deferred_kernel_is_compiled_at_its_first_call_with_those_that_it_calls(package):
    caller = '@njit("i8(i8)", cache=True)\ndef four_times(x):\n    return twice(twice(x))\n'
    (package / "small.py").write_text(KERNEL + caller)
    subprocess.run([sys.executable, "-c", DEFERRED], cwd=package.parent, check=True)
