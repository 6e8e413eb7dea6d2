"""Masks as word_quantiser applies them, for each kind of camera and odometry."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from support.made_decks import clutter, panned, with_deck

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.landmarks.observations import observe
from catslam_ros.mapping.dense_stereo import stereo_cloud
from catslam_ros.pipeline.slam import Sensing
from catslam_ros.records.events import Frame, Sensors, StereoFrame
from catslam_ros.sensors.landmark_pairs import PairBuffer
from catslam_ros.storage.vocabulary_file import read_vocabulary

LENS = Camera(320, 240, "pinhole", (250, 250), (159.5, 119.5))
STEREO = StereoCamera(LENS, replace(LENS, mount=(0, -0.2, 0, *LOOKING_FORWARD[3:])))
WORDS = read_vocabulary()


def sense(sensors, events, source, mask_images=()):
    config = Config().updated({"odometry.source": source, "mask_images": list(mask_images)})
    sensing = Sensing(config, WORDS, sensors, dense=True)
    return [frame for event in events for frame in sensing.add(event)] + list(sensing.flush())


def frames(*cameras):
    return [Frame(n * 10**8, images) for n, images in enumerate(zip(*cameras, strict=True))]


def drawn(path, black=np.s_[:0], white=255, shape=(240, 320)):
    image = np.full(shape, white, np.uint8)
    image[black] = 0
    cv2.imwrite(str(path), image)
    return str(path)


def test_each_camera_of_a_rig_has_its_own_mask_and_the_log_tells_once(caplog):
    clean = [panned(step) for step in range(26)]
    laden = [with_deck(image, n) if n < 12 else image for n, image in enumerate(clean)]
    done = sense(Sensors((LENS, LENS)), frames(clean, laden), "steps")
    features = done[8].keyframe.features
    assert features.pixels[features.cameras == 0, 1].max() > 200
    assert features.pixels[features.cameras == 1, 1].max() < 168
    assert np.sum(features.cameras == 1) > 390
    updates = [update for frame in done for update in frame.mask_updates]
    assert {update.camera for update in updates} == {"camera 1"}
    assert [update.share for update in (updates[0], updates[-1])] == pytest.approx([0.31, 0], 0.1)
    found, gone = caplog.messages
    assert "is fixed in the image of camera 1" in found
    assert "no longer masked" in gone


def test_a_scene_that_only_paused_is_not_called_fixed(caplog):
    """The bottom of the view is alike in six views, as a kerb or a far corner may be."""
    images = [with_deck(panned(n), n) if n < 6 else panned(n) for n in range(20)]
    done = sense(Sensors((LENS,)), frames(images), "steps")
    assert any(frame.mask_updates for frame in done)
    assert not caplog.text


def test_scanline_odometry_measures_a_turn_past_a_mask(tmp_path):
    def turn_rad(images, *mask):
        done = sense(Sensors((Camera(320, 240),)), frames(images), "scanline", mask)
        return poses.to_planar(done[-1].odom_from_base)[2]

    clean = [panned(step) for step in range(4)]
    laden = [np.vstack([image[:100], np.tile(clutter(1, 320, 5, 6), (140, 1))]) for image in clean]
    assert abs(turn_rad(laden)) < 0.1 * abs(turn_rad(clean))
    mask = drawn(tmp_path / "mask.png", np.s_[100:])
    assert turn_rad(laden, mask) == pytest.approx(turn_rad(clean), rel=0.03)


def passing_a_wall(count):
    """It is 2.5 m away, and the deck 1.25 m."""
    for step in range(count):
        wall = clutter(240, 900)[:, 25 * step :]
        left, right = (with_deck(wall[:, 20 * n :][:, :320], 2 * step + n, 40 * n) for n in (0, 1))
        pair = StereoFrame(step * 10**9, left, right)
        yield from (pair, pair.left_frame())


def products(events, *mask_images):
    """The last keyframe's landmarks, dense cloud, and observations for the landmark back end."""
    last = sense(Sensors((LENS,), STEREO), events, "stereo", mask_images)[-1]
    pairs = PairBuffer(STEREO)
    pairs.add(events[-2])
    cloud, seen = stereo_cloud(last.rectified_pairs[0]), observe(*pairs.take(last))
    return last.keyframe.landmarks.points, cloud.points, seen.points


def test_a_learnt_mask_keeps_the_deck_out_of_all_that_a_stereo_pair_gives():
    for points in products(list(passing_a_wall(1))):
        assert np.mean(points[:, 0] < 2) > 0.05
    for points in products(list(passing_a_wall(7))):
        assert len(points) > 50
        assert points[:, 0].min() > 2


def test_given_masks_apply_from_the_first_pair_and_to_both_cameras(tmp_path):
    left = drawn(tmp_path / "left.png", np.s_[165:], white=1)
    right = drawn(tmp_path / "right.jpg", np.s_[:, 140:])
    landmarks, cloud, seen = products(list(passing_a_wall(1)), left, right)
    assert min(points[:, 0].min() for points in (landmarks, cloud, seen)) > 2
    assert cloud[:, 1].min() > -0.05 > landmarks[:, 1].min()


def test_a_given_mask_reaches_stereo_odometry(tmp_path):
    files = drawn(tmp_path / "left.png", np.s_[:170]), drawn(tmp_path / "right.png")
    for mask_images, moved_m in ((), 0.5), (files, 0.0):
        last = sense(Sensors((LENS,), STEREO), passing_a_wall(3), "stereo", mask_images)[-1]
        assert poses.distance_m(last.odom_from_base) == pytest.approx(moved_m, abs=0.01)


def test_masks_survive_the_trip_between_nodes(tmp_path):
    packets = pytest.importorskip("catslam_ros.nodes.base.packets", reason="needs ROS 2: use ./run")
    files = drawn(tmp_path / "left.png", np.s_[165:]), drawn(tmp_path / "right.png")
    (sent,) = sense(Sensors((LENS,), STEREO), passing_a_wall(1), "stereo", files)
    received = packets.unpack(packets.pack(sent))
    assert received.mask_updates[0].picture == sent.mask_updates[0].picture
    for left, right in received.stereo_masks, received.rectified_pairs[0].masks:
        assert left.mean() == pytest.approx(75 / 240, abs=0.01)
        assert right is None


def test_a_faulty_mask_image_is_refused_with_the_reason(tmp_path):
    (tmp_path / "text.png").write_text("not an image")
    good = drawn(tmp_path / "good.png")
    for files, reason in [
        ([str(tmp_path / "absent.png")], "there is no mask image .*absent.png"),
        ([str(tmp_path)], "there is no mask image"),
        ([str(tmp_path / "text.png")], "cannot read the mask image .*text.png"),
        ([drawn(tmp_path / "black.png", np.s_[:])], "all black"),
        ([drawn(tmp_path / "small.png", shape=(24, 32))], "is 32x24, but .* are 320x240"),
        ([good, good], "lists 2, and must list one image for each of: the camera;"),
    ]:
        with pytest.raises(CatslamError, match=reason):
            sense(Sensors((LENS,)), [], "steps", files)
