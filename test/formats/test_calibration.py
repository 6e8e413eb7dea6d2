import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.formats.calibration import read_camera_info, read_kitti_calibration


def test_real_camera_info(data):
    path = data / "calibration/bumblebee2_left.yml"
    camera = read_camera_info(path, 1024, 768)
    assert camera.model == "pinhole"
    assert camera.focal_px == (849.637137, 854.138109)
    assert camera.centre_px == (523.457418, 391.742560)
    assert camera.distortion == (-0.349290, 0.137562, 0.000369, 0.001321, 0)
    with pytest.raises(CatslamError, match="1024x768, not 640x480"):
        read_camera_info(path, 640, 480)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("P0: 50 0 64 0 0 50 48 0 0 0 1 0", "about 128x96, not 64x48; scale"),
        ("P0: 50 0 32 0 50 24 0 0 1", "12 numbers"),
        ("P0: 0 0 32 0 0 0 24 0 0 0 1 0", "focal length"),
        ("P1: 50 0 32 0 0 50 24 0 0 0 1 0", "0 rows named P0"),
    ],
)
def test_bad_kitti_calibration(tmp_path, text, message):
    (tmp_path / "calib.txt").write_text(text)
    with pytest.raises(CatslamError, match=message):
        read_kitti_calibration(tmp_path / "calib.txt", "P0", 64, 48)
