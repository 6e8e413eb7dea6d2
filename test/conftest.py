import itertools
import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    if not os.environ.get("CATSLAM_DATA"):
        pytest.skip("set CATSLAM_DATA to the folder of real recordings")
    return Path(os.environ["CATSLAM_DATA"]).resolve()


_domains = itertools.count(os.getpid())


@pytest.fixture
def ros(tmp_path, monkeypatch):
    """A ROS node on a DDS domain of its own, which stays on this machine."""
    pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")
    from ros_harness import Ros

    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.delenv("ROS_STATIC_PEERS", raising=False)
    if os.environ.get("ROS_DISTRO") == "humble":
        monkeypatch.setenv("ROS_LOCALHOST_ONLY", "1")
    monkeypatch.setenv("ROS_DOMAIN_ID", str(10 + next(_domains) % 50))
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path))
    harness = Ros(tmp_path)
    yield harness
    harness.close()


@pytest.fixture(scope="session")
def kitti_run(data, tmp_path_factory):
    """The output of `catslam run` on kitti-00-loop."""
    from runs import catslam

    folder, out = data / "kitti-00-loop", tmp_path_factory.mktemp("kitti")
    catslam("run", folder, "--odometry", folder / "odometry.tum", "--out", out)
    return out
