import numpy as np
import pytest
from support import rendered

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.odometry.scanline import ScanlineOdometry
from catslam_ros.records.events import Frame, Sensors


def view(scenario="town", offset=(0, 0, 0)):
    drive = rendered.drive(scenario)
    return drive.world.image(drive.rig[0], rendered.true_pose(scenario, 10, offset), 0.0, 0)


def motions(images, camera):
    odometry = ScanlineOdometry(Config(), Sensors((camera,)))
    return [odometry.add(Frame(stamp, (image,))) for stamp, image in enumerate(images)]


def travelled(images, scenario="town"):
    return poses.to_planar(motions(images, rendered.drive(scenario).rig[0])[-1].odom_from_base)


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
    for motion in motions([np.full((1, 1), grey, np.uint8) for grey in (0, 200)], Camera(1, 1)):
        np.testing.assert_array_equal(motion.odom_from_base, np.eye(4))
        assert not motion.information.any()


def test_only_the_turn_has_information_and_it_covers_the_error():
    motion = motions([view(), view(offset=(0.3, 0, 0.1))], rendered.drive("town").rig[0])[-1]
    assert np.flatnonzero(motion.information).tolist() == [35]
    assert abs(poses.to_planar(motion.step)[2] - 0.1) < 2 * motion.covariance[5, 5] ** 0.5 < 0.03
