import shutil

import numpy as np
import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.sources.recording import open_recording


@pytest.mark.parametrize("level", ["", "mav0"])
def test_real_euroc(data, level):
    folder = data / "euroc-v101-keyframes"
    recording = open_recording(folder / level, folder / "odometry.tum")
    assert (len(recording), recording.stamps_ns[0]) == (100, 1403715273262142976)
    assert recording.odometry_source("auto") == "external"
    stereo = recording.sensors.stereo
    assert recording.rig == (stereo.left,)
    assert (stereo.left.mount, stereo.left.focal_px) == (LOOKING_FORWARD, (458.654, 457.296))
    assert np.array(stereo.right.mount[:3]) == pytest.approx([0, -0.110, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("sensor.yaml", "[752, 480]", "[376, 240]", "376x240, not 752x480"),
        ("sensor.yaml", "0.0453689425024", "-0.17", "swap the two cameras"),
        ("sensor.yaml", "0.999598781151", "0", "holds no rotation"),
        ("data.csv", "1403715273262142976,", "#N/A,", "line 2"),
        ("data.csv", "1403715273262142976,", "1.40372E+18,", "line 2 .* whole nanoseconds"),
    ],
)
def test_faults(data, tmp_path, name, old, new, message):
    source = data / "euroc-v101-keyframes/mav0"
    for camera in "cam0", "cam1":
        (tmp_path / camera).mkdir()
        (tmp_path / camera / "data").symlink_to(source / camera / "data")
        for file in "sensor.yaml", "data.csv":
            shutil.copyfile(source / camera / file, tmp_path / camera / file)
    path = tmp_path / "cam1" / name
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(CatslamError, match=message):
        open_recording(tmp_path)


def test_names_in_any_case_and_a_missing_calibration(data, tmp_path):
    source, camera = data / "euroc-v101-keyframes/mav0/cam0", tmp_path / "cam0"
    camera.mkdir()
    (camera / "data").symlink_to(source / "data")
    (camera / "data.CSV").symlink_to(source / "data.csv")
    with pytest.raises(CatslamError, match=r"no sensor\.yaml; add it, or give \S*cam0/data itself"):
        open_recording(tmp_path)
    (camera / "sensor.YAML").symlink_to(source / "sensor.yaml")
    assert len(open_recording(tmp_path)) == 100
