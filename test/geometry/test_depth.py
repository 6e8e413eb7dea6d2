"""Depth is carried into the image's camera. The oracle is a room that is rendered from there."""

from dataclasses import replace

import numpy as np
import pytest
from support.papered_room import PaperedRoom

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.depth import DepthCamera, registered_lens

ROOM, POSE = PaperedRoom(None, (2, 1.5, 1)), poses.from_planar(0.3, 0.1, 0.5)
IMAGE = Camera(160, 120, "pinhole", (130.0, 131.0), (81.0, 58.0))
WIDE = Camera(212, 160, "pinhole", (120.0, 120.0), (104.0, 80.0))


def moved(camera, *motion):
    mount = poses.to_xyz_quat(camera.base_from_camera @ poses.from_motion(motion))
    return replace(camera, mount=tuple(mount))


def assert_is_the_view_from(pose, camera, inverse):
    known = inverse > 0
    errors = np.abs(inverse * ROOM.depths_m(camera.rectified, pose) - 1)[known]
    assert known.mean() > 0.85
    assert np.percentile(errors, 99) < 0.01


@pytest.mark.parametrize(
    ("image", "depth"),
    [
        (IMAGE, IMAGE),
        (IMAGE, registered_lens(IMAGE, 80, 60)),
        (IMAGE, moved(WIDE, 0.05, 0.01, 0, 0.1, 0.02, 0.01)),
        (replace(IMAGE, distortion=(0.2, -0.3, 0.002, 0, 0)),) * 2,
        (IMAGE, replace(WIDE, model="fisheye", distortion=(0.05, 0, 0, 0))),
        (IMAGE.scaled(480, 360), IMAGE),
    ],
    ids=["registered", "smaller", "own frame", "distorted", "fisheye", "large image"],
)
def test_depth_is_registered_to_the_image(image, depth):
    camera = DepthCamera(image, depth)
    blank = np.zeros((image.height, image.width), np.uint8)
    grey, inverse = camera.rectify(blank, ROOM.depths_m(depth, POSE))
    assert grey.shape == inverse.shape
    assert_is_the_view_from(POSE, camera, inverse)


def test_late_depth_is_carried_back_to_the_images_stamp():
    camera, step = DepthCamera(IMAGE, IMAGE), poses.from_planar(0.04, 0, 0.06)
    late = camera.resample(ROOM.depths_m(IMAGE, POSE @ step))
    assert_is_the_view_from(POSE, camera, camera.register(late, camera.own_motion(step)))
    with pytest.raises(AssertionError):
        assert_is_the_view_from(POSE, camera, late)


def test_no_depth_is_made_up_across_an_outline_or_in_a_hole():
    depths_m = np.full((60, 80), 3, np.float32)
    depths_m[20:40, 30:50], depths_m[:10] = 1, 0
    camera = DepthCamera(IMAGE, moved(registered_lens(IMAGE, 80, 60), 0.05, 0, 0, 0, 0, 0))
    inverse = camera.register(camera.resample(depths_m))
    assert np.unique(inverse.round(3)) == pytest.approx([0, 1 / 3, 1], abs=1e-3)
    assert not inverse[:19].any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: registered_lens(IMAGE, 848, 480), "848x480.*160x120 image; register it"),
        (lambda: DepthCamera(Camera(160, 120), IMAGE), "image has no pinhole or fisheye"),
        (lambda: DepthCamera(IMAGE, moved(IMAGE, 15, 0, 0, 0, 0, 0)), "15.00 m.*and metres"),
        (lambda: DepthCamera(IMAGE, moved(IMAGE, 0, 0, 0, 1.6, 0, 0)), "in optical axes"),
        (lambda: DepthCamera(IMAGE, IMAGE).resample(np.ones((9, 9), "f4")), "9x9"),
    ],
)
def test_what_cannot_be_a_depth_camera_is_named(make, message):
    with pytest.raises(CatslamError, match=message):
        make()
