from dataclasses import replace

import numpy as np
import pytest
from support.made_mirrors import CENTRE_PX, ELEVATIONS_DEG, MOUNT, RADII_PX, mirror_image, view

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.mirror import Ring, Unwrapper, find_ring
from catslam_ros.geometry.stereo_info import camera_from_info

RING = Ring(CENTRE_PX, RADII_PX)


@pytest.fixture(scope="module")
def image():
    return mirror_image()


def likeness(panorama, camera):
    """To what the simulator renders for that camera model."""
    return np.corrcoef(panorama.ravel(), view(replace(camera, mount=MOUNT)).ravel())[0, 1]


def test_the_panorama_is_what_its_camera_would_see(image):
    stage = Unwrapper(find_ring(image), ELEVATIONS_DEG, 0, False)
    assert likeness(stage.unwrap(image), stage.camera) > 0.95
    backwards = Unwrapper(RING, ELEVATIONS_DEG, 0, True)
    assert likeness(backwards.unwrap(image), backwards.camera) < 0.8


def test_a_turned_and_flipped_camera_gives_the_same_panorama(image):
    usual = Unwrapper(RING, ELEVATIONS_DEG, 0, False).unwrap(image)
    transposed = Unwrapper(Ring(CENTRE_PX[::-1], RADII_PX), ELEVATIONS_DEG, 270, True)
    assert np.abs(transposed.unwrap(image.T.copy()) - usual.astype(int)).mean() < 0.1


@pytest.mark.parametrize("cut", [0, 60])
def test_the_ring_is_found_despite_struts_and_cut_edges(image, cut):
    image = image.copy()
    image[:, 325:337] = 5
    ring = find_ring(image[cut : 480 - cut])
    assert ring.centre_px == pytest.approx((CENTRE_PX[0], CENTRE_PX[1] - cut), abs=1)
    assert ring.radii_px == pytest.approx(RADII_PX, abs=1.5)


def test_an_image_without_a_ring_needs_it_to_be_given(image):
    for other in np.zeros((480, 640), np.uint8), image[30:160, 250:420]:
        with pytest.raises(CatslamError, match=r"set mirror\.centre_px"):
            find_ring(other)
    assert find_ring(np.zeros((480, 640), np.uint8), CENTRE_PX, RADII_PX) == RING
    with pytest.raises(CatslamError, match="inner, outer"):
        Unwrapper(Ring(CENTRE_PX, RADII_PX[::-1]), ELEVATIONS_DEG, 0, False)


def test_the_node_publishes_a_panorama_with_its_calibration_and_frame(ros, image):
    from sensor_msgs.msg import CameraInfo, Image
    from tf2_msgs.msg import TFMessage

    from catslam_ros.nodes.base import convert, topics
    from catslam_ros.sensors import messages

    images = ros.record(Image, "panorama/image_raw")
    infos = ros.record(CameraInfo, "panorama/camera_info")
    static = ros.record(TFMessage, "/tf_static", topics.latched())
    camera = ros.node.create_publisher(Image, "up/image_raw", 1)
    ros.node.create_timer(0.5, lambda: camera.publish(convert.image(image, convert.header(7, "c"))))
    ros.start("mirror_unwrapper", settings={"mirror.camera": "up"})
    ros.wait_for(lambda: images and infos and static)
    panorama, (mount,) = images[0], static[0].transforms
    assert (messages.stamp_ns(panorama), panorama.header.frame_id) == (7, mount.child_frame_id)
    assert messages.xyz_quat(mount.transform.translation, mount.transform.rotation)[3:] == MOUNT[3:]
    model = camera_from_info(messages.camera_info(infos[0]), "", MOUNT)
    assert (model.width, model.height) == (panorama.width, panorama.height)
    assert likeness(messages.grey_image(panorama), model) > 0.95
