from functools import cache

import cv2
import numpy as np
import pytest
from support.made_decks import clutter, rolled

from catslam_ros.appearance.edge_roll import EdgeRoll, edge_directions
from catslam_ros.appearance.thumbnails import small_views


@cache
def read(folder, step):
    files = sorted(folder.iterdir())[::step]
    return [cv2.imread(str(file), cv2.IMREAD_GRAYSCALE) for file in files]


def tracked(images, mask=None):
    tracker = EdgeRoll()
    return np.array([tracker.add(edge_directions(*small_views([i]), mask)) for i in images])


@pytest.mark.parametrize(
    ("folder", "step"),
    [
        ("gardens-point/night_right", 1),
        ("kitti-00-loop/image_0", 8),
        ("corridor", 1),
        ("nordland", 1),
        ("euroc-v101-keyframes/mav0/cam0/data", 1),
        ("tum-fr1-desk/rgb", 4),
    ],
)
def test_a_camera_with_no_lasting_roll_is_left_alone(data, folder, step):
    assert not tracked(read(data / folder, step)).any()


WALK = np.arange(100)
ROLLS_DEG = {
    **{f"knocked by {roll}": roll * (WALK >= 20) for roll in (-45, -12, 30, 45)},
    "knocked back": 30 * (WALK < 50),
    "sagging": -0.45 * WALK,
    "swaying": 35 * np.sin(WALK / 16),
}


@pytest.mark.parametrize("name", ROLLS_DEG)
def test_a_roll_is_followed(data, name):
    images = map(rolled, read(data / "gardens-point/day_left", 2), ROLLS_DEG[name])
    assert np.mean(abs(tracked(images) - ROLLS_DEG[name]) <= 6) >= 0.9


def test_a_clear_first_view_decides_alone_and_a_blank_one_changes_nothing():
    view = rolled(clutter(360, 640), 20)
    assert tracked([view, *[0 * view] * 30]) == pytest.approx(20, abs=2)


def test_masked_edges_do_not_count():
    view = rolled(clutter(360, 640), 20)
    mask = np.zeros((28, 36), bool)
    view[140:] = clutter(140, 360)
    mask[14:] = True
    assert not tracked([view] * 10).any()
    assert tracked([view] * 10, mask)[-1] == pytest.approx(20, abs=2)


def test_a_kerb_that_keeps_its_slant_is_no_roll():
    kerb = np.repeat(np.uint8([60, 180] * 6), 30)[:, None].repeat(640, axis=1)
    assert not tracked([rolled(kerb, 18)] * 30).any()
