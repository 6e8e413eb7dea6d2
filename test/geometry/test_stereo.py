from dataclasses import replace

import cv2
import numpy as np
import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.stereo import StereoCamera

LEFT = Camera(320, 240, "pinhole", (250.0, 260.0), (161.0, 118.0))


def moved(camera, *motion):
    mount = poses.to_xyz_quat(camera.base_from_camera @ poses.from_motion(motion))
    return replace(camera, mount=tuple(mount))


IDEAL = StereoCamera(LEFT, moved(LEFT, 0.12, 0, 0, 0, 0, 0))


def spot(camera, point_in_base):
    """An image of one glowing point."""
    point = poses.transform(poses.invert(camera.base_from_camera), point_in_base)
    rays = camera.bearings(np.mgrid[: camera.height, : camera.width][::-1].reshape(2, -1).T)
    angles = np.linalg.norm(rays - point / np.linalg.norm(point), axis=1)
    return (255 * np.exp(-((angles / 0.015) ** 2))).astype(np.uint8).reshape(camera.height, -1)


def centroid(image):
    moments = cv2.moments(image)
    return np.array([moments["m10"], moments["m01"]]) / moments["m00"]


def test_a_rectified_pair_costs_nothing():
    left, right = np.zeros((2, 240, 320), np.uint8)
    assert IDEAL.rectified is LEFT
    assert IDEAL.baseline_m == pytest.approx(0.12)
    assert all(a is b for a, b in zip(IDEAL.rectify(left, right), (left, right), strict=True))


@pytest.mark.parametrize(
    ("model", "focal_px", "distortion"),
    [
        ("pinhole", 240.0, (-0.28, 0.07, 2e-4, 1e-4)),
        ("fisheye", 200.0, (0.02, -0.01, 0.0, 0.0)),
        ("fisheye", 95.0, (0.003, 0.001, -0.002, 0.0)),
    ],
)
def test_rectified_rows_agree_and_triangulate(model, focal_px, distortion):
    left = replace(LEFT, model=model, focal_px=(focal_px, focal_px), distortion=distortion)
    right = moved(replace(left, centre_px=(155.0, 123.0)), 0.2, 0.01, -0.005, 0.02, -0.03, 0.01)
    camera, point = StereoCamera(left, right), np.array([1.5, 0.4, -0.3])
    a, b = map(centroid, camera.rectify(spot(left, point), spot(right, point)))
    assert a[1] == pytest.approx(b[1], abs=0.1)
    found = camera.triangulate(a[None], a[:1] - b[:1])
    np.testing.assert_allclose(
        poses.transform(camera.rectified.base_from_camera, found)[0], point, atol=0.015
    )
    framed = np.pad(np.full((236, 316), 255, np.uint8), 2)
    assert all(image[5:-5, 5:-5].min() == 255 for image in camera.rectify(framed, framed))


def test_point_covariance_matches_monte_carlo():
    view = np.array([290.0, 30.0, 20.0])
    draws = view + np.random.default_rng(0).normal(size=(200_000, 3)) * (0.5, 0.5, 0.3)
    sampled = np.cov(IDEAL.triangulate(draws[:, :2], draws[:, 2]).T)
    claimed = IDEAL.point_covariances(view[None, :2], view[2:], 0.5, 0.3)[0]
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(claimed, sampled)), 1, atol=0.02)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (LEFT, "baseline is 0 m"),
        (moved(LEFT, 120, 0, 0, 0, 0, 0), "baseline is 120 m; .* in metres"),
        (moved(LEFT, -0.1, 0, 0, 0, 0, 0), "swap the two cameras"),
        (moved(LEFT, 0, -0.1, 0, 0, 0, 0), "not beside it"),
        (moved(LEFT, 0.1, 0, 0, 0, 1.5, 0), "86 degrees apart"),
        (Camera(320, 240), "right camera has no pinhole or fisheye calibration"),
    ],
)
def test_impossible_pairs_are_refused(right, message):
    with pytest.raises(CatslamError, match=message):
        StereoCamera(LEFT, right)


def test_images_must_fit_the_calibration():
    with pytest.raises(CatslamError, match=r"right image is 160x120 .* for 320x240; use"):
        IDEAL.rectify(np.zeros((240, 320), np.uint8), np.zeros((120, 160), np.uint8))
