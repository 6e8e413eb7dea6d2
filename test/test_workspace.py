"""A colcon install's private environment, with real venv and pip and a library of one line."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from support.paths import ROOT

MAIN = """
import os, sys
def main():
    import only_here
    print(only_here.VERSION, sys.argv[1:], os.environ["PYTHONPATH"])
"""


def pin(install, version):
    wheel = install / f"only_here-{version}-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as file:
        info = f"only_here-{version}.dist-info"
        file.writestr("only_here.py", f"VERSION = {version}")
        file.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: only_here\nVersion: {version}"
        )
        file.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        file.writestr(f"{info}/RECORD", "")
    (install / "catslam_ros/workspace.txt").write_text(f"--no-index\n{wheel.as_uri()}\n")
    return wheel


@pytest.fixture
def install(tmp_path):
    (package := tmp_path / "install/catslam_ros").mkdir(parents=True)
    for name in "__init__.py", "errors.py", "workspace.py":
        shutil.copy(ROOT / "catslam_ros" / name, package)
    (package / "entry.py").write_text(MAIN)
    template = (ROOT / "cmake/executable.py.in").read_text()
    (tmp_path / "command").write_text(template.replace("@module@", "entry"))
    return package.parent


def catslam(install, *arguments):
    """With -S, the system's Python has none of our libraries, as on a new robot."""
    environment = os.environ | {"PYTHONPATH": str(install), "XDG_DATA_HOME": str(install.parent)}
    command = [sys._base_executable, "-S", install.parent / "command", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_one_command_installs_the_libraries_and_nothing_is_exported(install):
    pin(install, 1)
    before = catslam(install, "run")
    assert before.returncode == 2
    assert before.stderr.endswith("libraries are not installed; run `catslam setup`\n")

    assert catslam(install, "setup").stdout == f"1 ['setup'] {install}\n"
    after = catslam(install, "run", "two words")
    assert (after.stdout, after.stderr) == (f"1 ['run', 'two words'] {install}\n", "")

    pin(install, 2).unlink()
    assert "are those of another release; run `catslam setup`" in catslam(install, "run").stderr
    failed = catslam(install, "setup")
    assert (failed.returncode, failed.stdout) == (2, "")
    assert "pip could not install the libraries" in failed.stderr
    assert "are not installed" in catslam(install, "run").stderr


def test_a_launch_file_needs_none_of_our_libraries():
    imports = "import catslam_ros.nodes.bringup.plan, catslam_ros.nodes.bringup.robots, "
    imports += "catslam_ros.nodes.base.children"
    subprocess.run([sys.executable, "-S", "-c", imports], cwd=ROOT, check=True)
