import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    if not os.environ.get("CATSLAM_DATA"):
        pytest.skip("set CATSLAM_DATA to the folder of real recordings")
    return Path(os.environ["CATSLAM_DATA"]).resolve()


@pytest.fixture
def ros(tmp_path):
    """A ROS node on a DDS domain of its own, which stays on this machine."""
    pytest.importorskip("catslam_ros.msg", reason="needs ROS 2 and the built messages: use ./run")
    from support.ros_harness import shared_ros

    with shared_ros(tmp_path) as harness:
        yield harness


@pytest.fixture(scope="session")
def kitti_run(data, tmp_path_factory):
    """The output of `catslam run` on kitti-00-loop."""
    from support.runs import catslam

    folder, out = data / "kitti-00-loop", tmp_path_factory.mktemp("kitti")
    catslam("run", folder, "--odometry", folder / "odometry.tum", "--out", out)
    return out
