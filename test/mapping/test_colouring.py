import numpy as np
import pytest
from support.made_clouds import cloud_of

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.mapping.colouring import colour

PLAIN = Camera(200, 100, "pinhole", (150, 150), (99.5, 49.5))
RAMP = np.dstack([*np.meshgrid(range(200), range(100)), np.full((100, 200), 7)]).astype(np.uint8)


@pytest.mark.parametrize(
    "camera",
    [
        PLAIN,
        Camera(200, 100, "pinhole", (150, 150), (99.5, 49.5), (-0.2, 0.05, 0.001, 0, 0)),
        Camera(200, 100, "fisheye", (60, 60), (99.5, 49.5), (0.02, 0, 0, 0)),
        Camera(200, 100, "panorama", (100 / np.pi,) * 2, (99.5, 49.5)),
    ],
)
def test_a_point_on_a_pixels_ray_takes_its_colour(camera):
    pixels = np.random.default_rng(0).integers((2, 2), (198, 98), (50, 2))
    cloud = cloud_of(poses.transform(camera.base_from_camera, 4 * camera.bearings(pixels)))
    np.testing.assert_array_equal(colour(cloud, (camera,), [RAMP]).colours[:, :2], pixels)


def test_hidden_points_and_those_behind_have_none_and_grey_gives_grey():
    cloud = cloud_of([[2, 0, 0], [6, 0, 0], [-2, 0, 0]])
    colours = colour(cloud, (PLAIN,), [np.full((100, 200), 90, np.uint8)]).colours
    assert colours.tolist() == [[90, 90, 90, 255], [0] * 4, [0] * 4]


def test_an_uncalibrated_camera_gives_none():
    assert len(colour(cloud_of([2, 0, 0]), (Camera(200, 100),), [RAMP]).colours) == 0
