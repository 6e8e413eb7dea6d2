from dataclasses import replace

import cv2
import numpy as np
import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.simulation.scenarios import simulate

PINHOLE = Camera(480, 360, "pinhole", (330.0, 325.0), (236.0, 184.0))
CAMERAS = {
    "pinhole": PINHOLE,
    "distorted": replace(PINHOLE, distortion=(-0.25, 0.07, 0.001, -0.002, 0.0)),
    "fisheye": replace(PINHOLE, model="fisheye", distortion=(0.03, -0.01, 0.0, 0.0)),
    "panorama": Camera(1280, 240, "panorama", (640 / np.pi,) * 2, (639.5, 139.5)),
}
BASE = poses.from_motion([8, 0.2, 1.3, 0.1, -0.12, 0.3])


@pytest.fixture(scope="module")
def world():
    return simulate("town").world


def project(camera, points):
    if camera.model == "panorama":
        x, y, z = points.T
        angles = np.column_stack([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))])
        return angles * camera.focal_px + camera.centre_px
    lens = cv2.fisheye if camera.model == "fisheye" else cv2
    distortion, zero = np.array(camera.distortion or (0.0,) * 4), np.zeros((3, 1))
    return lens.projectPoints(points[:, None], zero, zero, camera.matrix, distortion)[0][:, 0]


@pytest.mark.parametrize("name", CAMERAS)
def test_tracked_corners_land_where_their_ranges_project(world, name):
    camera = CAMERAS[name]
    bases = BASE, BASE @ poses.from_motion([0.1, -0.1, 0.03, 0.01, 0.01, -0.015])
    first, second = (world.image(camera, base, 0.0, seed) for seed, base in enumerate(bases))
    corners = cv2.goodFeaturesToTrack(first, 300, 0.02, 6)
    tracked, found, _ = cv2.calcOpticalFlowPyrLK(first, second, corners, None, winSize=(11, 11))

    start, end = (base @ camera.base_from_camera for base in bases)
    rays = camera.bearings(corners[:, 0])
    ranges_m = world.ranges_m(start, rays, 0.0)
    seen = np.isfinite(ranges_m) & (found[:, 0] == 1)
    points = poses.transform(poses.invert(end) @ start, rays[seen] * ranges_m[seen, None])
    errors_px = project(camera, points) - tracked[seen, 0]
    assert seen.sum() > 150
    assert np.median(np.linalg.norm(tracked - corners, axis=2)) > 3
    assert np.median(np.linalg.norm(errors_px, axis=1)) < 0.15
    assert np.abs(np.median(errors_px, axis=0)).max() < 0.04


def test_an_image_aliases_less_than_samples_of_a_finer_one(world):
    fine = Camera(1440, 1080, "pinhole", (990.0, 975.0), (709.0, 553.0))
    large = world.image(fine, BASE, 0.0, 0)
    image = world.image(PINHOLE, BASE, 0.0, 1).astype(float)
    filtered = cv2.resize(large, (480, 360), interpolation=cv2.INTER_AREA)
    # Aliases are the errors that survive a blur.
    ours, sampled = (
        cv2.GaussianBlur(pixels - filtered.astype(float), (0, 0), 1.5).std()
        for pixels in (image, large[1::3, 1::3])
    )
    assert ours < 0.8 * sampled


def test_noise_is_small_and_independent(world):
    first, second = (world.image(PINHOLE, BASE, 0.0, seed).astype(float) for seed in (0, 1))
    noise = (first - second) / np.sqrt(2)
    assert 1.1 < noise.std() < 1.8
    assert abs(np.corrcoef(noise[:, 1:].ravel(), noise[:, :-1].ravel())[0, 1]) < 0.02


def test_no_tone_curve_undoes_the_change_of_light(world):
    still = replace(world, solids=world.solids[world.solids["group"] >= 0])
    early, late = (still.image(PINHOLE, BASE, time_s, 0).ravel() / 255 for time_s in (0.0, 100.0))
    residual = late - np.polyval(np.polyfit(early, late, 5), early)
    assert 5 < 255 * residual.std() < 30


def test_an_uncalibrated_camera_is_refused(world):
    with pytest.raises(CatslamError, match="uncalibrated"):
        world.image(Camera(64, 48), BASE, 0.0, 0)
