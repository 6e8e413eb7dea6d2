import os
from pathlib import Path

import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.storage import model_file

MODEL = model_file.usual_folder()
# The model costs more than all else on a keyframe, so only the tests that ask for it get it.
os.environ[model_file.VARIABLE] = "off"
use_one_thread()


def lacking(reason):
    """Most tests of false closures need the model and the recordings, so CI may not skip them."""
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def model():
    """The model's folder."""
    try:
        model_file.read_model(MODEL)
    except CatslamError as error:
        lacking(str(error))
    return MODEL


@pytest.fixture(scope="module")
def with_model(model):
    """Makes `detector.model=auto` find the model, as on a user's machine, for a whole module."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(model_file.VARIABLE, str(model))
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    if not os.environ.get("CATSLAM_DATA"):
        lacking("set CATSLAM_DATA to the folder of real recordings")
    folder = Path(os.environ["CATSLAM_DATA"]).resolve()
    if not folder.is_dir():
        pytest.fail(f"CATSLAM_DATA names {folder}, which is not a folder", pytrace=False)
    return folder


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
