from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.stereo_info import (
    CameraInfo,
    camera_from_info,
    checked,
    stereo_from_infos,
)


def info(tx):
    k, p = (500, 0, 320, 0, 500, 240, 0, 0, 1), (500, 0, 320, tx, 0, 500, 240, 0, 0, 0, 1, 0)
    return CameraInfo(640, 480, "plumb_bob", k, np.zeros(5), np.eye(3).ravel(), p)


def read(path):
    content = yaml.safe_load(path.read_text())
    keys = "camera_matrix", "distortion_coefficients", "rectification_matrix", "projection_matrix"
    size = content["image_width"], content["image_height"]
    return CameraInfo(*size, content["distortion_model"], *(content[key]["data"] for key in keys))


@pytest.mark.parametrize("left_tx", [0, 45])
def test_rectified_infos_need_no_rectifying(left_tx):
    camera = stereo_from_infos(info(left_tx), info(left_tx - 60), LOOKING_FORWARD, 0.5)
    assert camera.baseline_m == pytest.approx(0.12)
    assert camera.rectified is camera.left


def test_depthai_puts_the_baseline_on_the_left_camera_and_tf_tells_it_from_a_swap(caplog):
    camera = stereo_from_infos(info(-37.4), info(0), LOOKING_FORWARD, 0.075)
    assert camera.right.mount[:3] == pytest.approx((0, -0.0748, 0))
    assert not caplog.text


@pytest.mark.parametrize(
    ("txs", "tf_baseline_m", "is_named"),
    [((0, -60), 0.125, False), ((0, -60), 0.0, False), ((0, -60), 0.075, True),
     ((0, -120), 0.12, True), ((-60, 0), 0.24, True)],
)  # fmt: skip
def test_a_baseline_that_tf_contradicts_is_named(caplog, txs, tf_baseline_m, is_named):
    camera = stereo_from_infos(*map(info, txs), LOOKING_FORWARD, tf_baseline_m)
    assert camera.baseline_m == pytest.approx(-sum(txs) / 500)
    assert (f"but TF has {tf_baseline_m:.4f} m" in caplog.text) == is_named


@pytest.mark.parametrize(
    "d",
    [(0.1, 0.2, 0, 0, 0.3, 0.4, 0, 0), (0.1, 0.2, 0.3, 0.4, 0), (0.1, 0.2, 0.3, 0.4, 0, 0, 0, 0)],
    ids=["in Orbbec's order", "padded to 5", "padded to 8"],
)
def test_a_fisheye_may_have_spare_zeros(d):
    given = replace(info(0), distortion_model="equidistant", d=d)
    assert camera_from_info(given, "").distortion == (0.1, 0.2, 0.3, 0.4)
    with pytest.raises(CatslamError, match=f"cannot have {len(d)} coefficients"):
        camera_from_info(replace(given, d=np.add(d, 0.01)), "")


def test_a_real_calibration_agrees_with_its_own_projection_matrices(data):
    infos = [read(data / f"calibration/bumblebee_xb3_{side}.yaml") for side in ("left", "right")]
    camera = stereo_from_infos(*infos, LOOKING_FORWARD)
    assert camera.baseline_m == pytest.approx(0.24117, abs=1e-5)
    point, projected = np.array([[3.0, 0.4, 0.3]]), []
    for raw, given in zip((camera.left, camera.right), infos, strict=True):
        k, d = np.reshape(given.k, (3, 3)), np.array(given.d)
        seen = poses.transform(poses.invert(raw.base_from_camera), point)
        pixel = cv2.projectPoints(seen, np.zeros(3), np.zeros(3), k, d)[0]
        r, p = np.reshape(given.r, (3, 3)), np.reshape(given.p, (3, 4))
        projected.append(cv2.undistortPoints(pixel, k, d, R=r, P=p).ravel())
    disparity, row_error = projected[0] - projected[1]
    assert row_error == pytest.approx(0, abs=0.01)
    assert -infos[1].p[3] / disparity == pytest.approx(3.0, abs=0.02)


def test_a_real_file_without_a_baseline_needs_tf(data, caplog):
    infos = [read(data / f"calibration/bumblebee2_{side}.yml") for side in ("left", "right")]
    with pytest.raises(CatslamError, match=r"P\[3\] is zero; calibrate the cameras as a pair"):
        stereo_from_infos(*infos, LOOKING_FORWARD)
    assert stereo_from_infos(*infos, LOOKING_FORWARD, 0.12).baseline_m == pytest.approx(0.12)
    assert "TF's baseline of 0.1200 m" in caplog.text


@pytest.mark.parametrize(
    ("left", "right", "tf_baseline_m", "message"),
    [
        (info(0), info(0), 0.0, "is zero"),
        (info(-60), info(-60), None, "equals the left's"),
        (info(0), info(60), None, "wrong sign.*-fx times the baseline"),
        (info(0), info(-0.12), None, "baseline 0.24 mm"),
        (info(-60), info(0), -0.12, "swapped"),
        (info(-60), info(0), None, "swapped; exchange.*depthai-ros.*publish TF"),
        (info(0), info(-60), -0.12, "TF puts the right camera on the left"),
        (info(0), info(0), -0.12, "TF puts the right camera on the left"),
        (replace(info(0), k=(0,) * 9), info(-60), None, "left CameraInfo has no focal length"),
        (info(0), replace(info(-60), r=(0,) * 9), None, "not a rotation"),
        (info(0), replace(info(-60), width=320, height=240), None, "scale the calibration"),
        (info(0), replace(info(-60), distortion_model="fov"), None, "unknown distortion model"),
        (info(0), replace(info(-60), d=(0.1, 0.1)), None, "2 coefficients"),
        (info(0), info(np.nan), None, "malformed"),
    ],
)
def test_faults_are_named(left, right, tf_baseline_m, message):
    with pytest.raises(CatslamError, match=message):
        stereo_from_infos(left, right, LOOKING_FORWARD, tf_baseline_m)


@pytest.mark.parametrize(
    ("focal_px", "distortion"), [((np.nan, 500), ()), ((500, np.inf), ()), ((9, 9), (np.nan,) * 4)]
)
def test_a_lens_must_be_finite(focal_px, distortion):
    with pytest.raises(CatslamError, match="not finite"):
        checked(Camera(640, 480, "pinhole", focal_px, (320, 240), distortion), "the camera")


def test_binning_and_a_region_put_a_point_where_cropping_and_averaging_do():
    full = np.zeros((480, 640), np.float32)
    full[200:204, 402:406] = 1
    point = np.array([(403.5 - 320) / 500, (201.5 - 240) / 500, 1])
    captured = cv2.resize(full[40:440, 100:600], (250, 100), interpolation=cv2.INTER_AREA)
    seen = np.argwhere(captured).mean(axis=0)[::-1]
    left, right = (
        replace(info(tx), binning=(2, 4), roi=(100, 40, 500, 400)).fitted(250, 100, "")
        for tx in (0, -60)
    )
    np.testing.assert_allclose((np.reshape(left.k, (3, 3)) @ point)[:2], seen)
    assert stereo_from_infos(left, right, LOOKING_FORWARD).baseline_m == pytest.approx(0.12)


def test_binning_that_the_driver_has_applied_is_not_applied_again():
    binned = replace(info(0), binning=(2, 2))
    assert binned.fitted(640, 480, "").k == info(0).k
    with pytest.raises(CatslamError, match="320x240, not 100x100"):
        binned.fitted(100, 100, "")
