import numpy as np
import pytest
from support import rendered

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.odometry.scanline import ScanlineOdometry


def view(scenario="town", offset=(0, 0, 0)):
    drive = rendered.drive(scenario)
    return drive.world.image(drive.rig[0], rendered.true_pose(scenario, 10, offset), 0.0, 0)


def travelled(images, scenario="town"):
    odometry = ScanlineOdometry(rendered.drive(scenario).rig[0])
    return poses.to_planar([odometry.update(image) for image in images][-1])


@pytest.mark.parametrize(("scenario", "error"), [("town", 0.05), ("indoor", 0.03)])
@pytest.mark.parametrize("yaw_rad", [0.1, -0.04])
def test_a_turn_is_measured(scenario, error, yaw_rad):
    images = view(scenario), view(scenario, (0, 0, yaw_rad))
    assert travelled(images, scenario)[2] == pytest.approx(yaw_rad, rel=error)


def test_a_longer_step_reads_longer():
    short, long = (travelled([view(), view(offset=(x_m, 0, 0))])[0] for x_m in (0.1, 0.6))
    assert 0 < short < long / 1.5


def test_frozen_dimmed_and_blank_images_are_not_motion():
    image = view()
    for other in (image, (0.7 * image).astype(np.uint8), image * 0, np.full_like(image, 255)):
        assert travelled([image, other]) == pytest.approx([0, 0, 0], abs=0.02)
        assert travelled([other, image]) == pytest.approx([0, 0, 0], abs=0.02)


def test_a_single_pixel_stands_still():
    odometry = ScanlineOdometry(Camera(1, 1))
    for grey in (0, 200):
        np.testing.assert_array_equal(odometry.update(np.full((1, 1), grey, np.uint8)), np.eye(4))
