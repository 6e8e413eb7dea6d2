import cv2
import numpy as np
import pytest

from catslam_ros.geometry.camera import Camera

LENS = (400.0, 410.0), (320.0, 240.0)


def rays_within(widest_deg):
    off, around = np.linspace(0, np.radians(widest_deg), 60), np.arange(60.0)
    return np.c_[np.sin(off) * np.cos(around), np.sin(off) * np.sin(around), np.cos(off)], off


@pytest.mark.parametrize(
    ("model", "distortion", "widest_deg"),
    [
        ("pinhole", (), 45),
        ("pinhole", (-0.28, 0.07, 2e-4, 2e-5, 0), 45),
        ("pinhole", (0.5, -0.1, 0, 0, 0.01, 0.8, 0.02, 0), 45),
        ("fisheye", (), 80),
        ("fisheye", (-0.01, 0.04, -0.04, 0.007), 80),
    ],
)
def test_bearings_undo_opencv_s_projection(model, distortion, widest_deg):
    camera, rays = Camera(640, 480, model, *LENS, distortion), rays_within(widest_deg)[0]
    project = cv2.fisheye.projectPoints if model == "fisheye" else cv2.projectPoints
    coefficients = np.array(distortion or [0.0] * 4)
    pixels = project(rays[:, None], np.zeros(3), np.zeros(3), camera.matrix, coefficients)[0]
    np.testing.assert_allclose(camera.bearings(pixels[:, 0]), rays, atol=2e-6)
    assert camera.bearings(np.zeros((0, 2))).shape == (0, 3)


def test_a_fisheye_sees_behind_itself():
    camera, (rays, off) = Camera(640, 480, "fisheye", *LENS, (0.02, 0, 0, 0)), rays_within(110)
    flat = rays[:, :2] * ((1 + 0.02 * off**2) / np.sinc(off / np.pi))[:, None]
    np.testing.assert_allclose(camera.bearings(flat * LENS[0] + LENS[1]), rays, atol=1e-6)


def test_a_panorama_in_the_base_s_axes():
    camera = Camera(360, 180, "panorama", (180 / np.pi,) * 2, (180, 90))
    rays = camera.bearings([[180, 90], [270, 90], [0, 90], [180, 0]])
    ahead_right_behind_up = [[1, 0, 0], [0, -1, 0], [-1, 0, 0], [0, 0, 1]]
    turned = rays @ camera.base_from_camera[:3, :3].T
    np.testing.assert_allclose(turned, ahead_right_behind_up, atol=1e-12)
    assert camera.calibrated
    assert not Camera(360, 180).calibrated
