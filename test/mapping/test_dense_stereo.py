from dataclasses import replace

import cv2
import numpy as np
import pytest

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.mapping.dense_stereo import disparities, reduce, stereo_cloud
from catslam_ros.records.events import StereoFrame

LEFT = Camera(512, 384, "pinhole", (400, 400), (255.5, 191.5))
CAMERA = StereoCamera(LEFT, replace(LEFT, mount=(0, -0.12, 0, *LOOKING_FORWARD[3:])))


@pytest.mark.parametrize("scene", ["cone", "teddy"])
def test_middlebury(data, scene):
    names = "im2", "im6", "disp2"
    left, right, truth = (cv2.imread(str(data / f"middlebury/{scene}/{n}.png"), 0) for n in names)
    found = disparities(left, right)
    valid = np.isfinite(found)
    assert valid.mean() >= 0.8
    assert np.mean(np.abs(found - truth / 4)[valid & (truth > 0)] > 1) <= 0.08


def wall(disparity_px, contrast=255):
    noise = np.random.default_rng(0).integers(0, contrast + 1, (192, 300), np.uint8)
    image = cv2.resize(noise, None, fx=2, fy=2)
    left, right = image[:, :512].copy(), image[:, disparity_px : 512 + disparity_px].copy()
    pair = StereoFrame(
        0, left, right, colour=lambda: np.full((384, 512, 3), (200, 20, 0), np.uint8)
    )
    return stereo_cloud(reduce(CAMERA, pair, poses.from_planar(-1, 0, 0)))


def test_a_wall_is_at_its_depth_and_in_its_colour():
    cloud = wall(16)
    assert np.percentile(cloud.points[:, 0], [2, 98]) == pytest.approx([3 - 1] * 2, abs=0.12)
    assert np.ptp(cloud.points[:, 2]) == pytest.approx(3 * 384 / 400, rel=0.08)
    assert (cloud.colours == (200, 20, 0, 255)).all()
    assert cloud.origins.tolist() == [[-1, 0, 0]]


def test_what_is_too_far_or_blank_gives_no_points():
    assert len(wall(6)) == len(wall(16, contrast=2)) == 0
