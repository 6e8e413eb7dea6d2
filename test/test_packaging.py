import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support.paths import ROOT

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
MANIFEST = ElementTree.parse(ROOT / "package.xml")

needs_run = pytest.mark.skipif(
    Path(sys.prefix) != ROOT / ".venv", reason="tests the environment that ./run makes"
)


def requirements(name):
    lines = (ROOT / "environment" / name).read_text().splitlines()
    return [Requirement(text) for line in lines if (text := line.partition("#")[0].strip())]


def run(*command, **options):
    return subprocess.run(
        [ROOT / "run", *command], capture_output=True, text=True, timeout=600, **options
    )


def test_both_manifests_describe_the_same_release():
    for field in ("name", "version", "description", "license"):
        assert MANIFEST.findtext(field) == PYPROJECT["project"][field]


@pytest.mark.parametrize("python", ["3.10", "3.11", "3.12", "3.13"])
@pytest.mark.parametrize("pins", ["python.txt", "python-numpy1.txt"])
def test_pins_satisfy_the_declared_dependencies(python, pins):
    machine = {"python_version": python, "python_full_version": f"{python}.0"}

    def applying(candidates):
        return [r for r in candidates if not r.marker or r.marker.evaluate(machine)]

    wanted = [*map(Requirement, PYPROJECT["project"]["dependencies"]), *requirements("dev.in")]
    pinned = requirements(f"pins/{pins}")
    if pins == "python.txt":
        wanted += requirements("ros.in")
        pinned += requirements("pins/ros.txt")
    versions = {r.name: str(r.specifier).removeprefix("==") for r in applying(pinned)}
    for requirement in applying(wanted):
        version = versions.get(canonicalize_name(requirement.name), "")
        assert list(requirement.specifier.filter([version] if version else [])), (
            f"{requirement} is not pinned; run ./run environment/update-pins"
        )


def test_package_xml_names_every_ros_package_that_is_imported():
    ros_import = re.compile(
        r"^\s*(?:from|import) (rclpy|\w+_(?:msgs|srvs|interfaces|filters))\b", re.M
    )
    sources = "\n".join(path.read_text() for path in ROOT.glob("catslam_ros/**/*.py"))
    declared = {tag.text for kind in ("depend", "exec_depend") for tag in MANIFEST.iter(kind)}
    assert set(ros_import.findall(sources)) <= declared


def test_every_data_file_goes_into_the_wheel():
    patterns = ["*.py", "__pycache__/*", *PYPROJECT["tool"]["setuptools"]["package-data"]["*"]]
    files = [path for path in ROOT.glob("catslam_ros/**/*") if path.is_file()]
    assert [path for path in files if not any(map(path.match, patterns))] == []


def test_run_without_arguments_prints_its_usage():
    result = run()
    assert result.returncode == 0
    assert "./run demo" in result.stdout


@needs_run
def test_run_keeps_the_folder_the_arguments_and_the_exit_status(tmp_path):
    result = run("sh", "-c", 'pwd -P; echo "$0"; exit 7', "two  words", cwd=tmp_path)
    assert result.returncode == 7
    assert result.stdout.splitlines() == [str(tmp_path.resolve()), "two  words"]


@needs_run
def test_run_leaves_the_network_to_a_robot():
    environment = dict(os.environ)
    environment.pop("ROS_AUTOMATIC_DISCOVERY_RANGE", None)
    assert run("printenv", "ROS_AUTOMATIC_DISCOVERY_RANGE", env=environment).stdout == ""


@needs_run
def test_sources_come_from_the_checkout_and_only_messages_from_the_build(tmp_path):
    script = "import catslam_ros.msg, tf2_msgs.msg; print(*catslam_ros.__path__, sep='\\n')"
    result = run("python", "-c", script, cwd=tmp_path, check=True)
    checkout, built = map(Path, result.stdout.splitlines()[:2])
    assert checkout == ROOT / "catslam_ros"
    assert {path.parent.name for path in built.rglob("*.py")} <= {"msg", "srv"}
