import cv2
import numpy as np
import pytest
from support.made_decks import clutter, noisy, panned, with_deck

from catslam_ros.appearance import masks
from catslam_ros.appearance.static_mask import StaticMask
from catslam_ros.geometry import poses
from catslam_ros.simulation.scenarios import simulate

SHAPE = 240, 320


def history(images, path=None):
    """The hidden pixels after each image."""
    learner, hidden = StaticMask(), []
    for step, image in enumerate(images):
        learner.update(image, None if path is None else path[step])
        hidden.append(masks.to_pixels(learner.mask, image.shape))
    return np.array(hidden)


def along(count, step_m=0.5, turn_rad=0.0):
    return [poses.from_planar(step_m * step, 0, turn_rad * step) for step in range(count)]


def straight_road(step):
    """New verges in every view, two kerbs, and a skyline so far away that it never moves."""
    image = clutter(*SHAPE, seed=step + 1).copy()
    cv2.fillPoly(image, [np.array([(150, 120), (170, 120), (300, 240), (20, 240)])], 60)
    for near, far in ((20, 240), (150, 120)), ((300, 240), (170, 120)):
        cv2.line(image, near, far, 250, 5)
    image[:120, 120:200] = clutter(120, 80)
    return noisy(image, step)


def captioned(step):
    image = panned(step) // 2
    return cv2.putText(image, "CAM 1 2026-03-04", (20, 30), cv2.FONT_HERSHEY_SIMPLEX, 0.6, 255, 2)


def test_a_deck_is_masked_from_the_fifth_view_whatever_the_light():
    lights = 0.7 + 0.3 * np.sin(np.arange(12))
    hidden = history(with_deck(panned(n), n, light=light) for n, light in enumerate(lights))
    assert hidden[4:, 172:].mean(axis=(1, 2)).min() > 0.95
    assert not hidden[:, :150].any()


@pytest.mark.parametrize("path", [None, along(14, turn_rad=0.1)], ids=["images alone", "odometry"])
def test_a_caption_and_a_mast_are_masked_in_a_turn(path):
    images = [captioned(step) for step in range(14)]
    for image in images:
        image[:, 250:266] = np.repeat([10, 90, 200, 40], 4)
    hidden = history(images, path)[-1]
    assert hidden[18:30, 25:190].mean() > 0.9
    assert hidden[10:-10, 252:264].all()
    assert not hidden[50:, :230].any()


@pytest.mark.parametrize("path", [None, along(25)], ids=["images alone", "odometry"])
def test_the_far_end_and_the_kerbs_of_a_straight_road_are_not_masked(path):
    assert not history(map(straight_road, range(25)), path).any()


def test_the_same_skyline_is_masked_if_it_stays_through_a_turn():
    hidden = history(map(straight_road, range(12)), along(12, turn_rad=0.1))
    assert hidden[-1, 10:110, 130:190].all()


def test_the_middle_of_a_room_is_not_masked_by_creeping_toward_it():
    office = simulate("turtlebot", laps=1)
    path, lens = office.truth[40:64], office.rig[0].scaled(424, 240)
    images = [office.world.image(lens, pose, 0.0, n) for n, pose in enumerate(path)]
    for first in range(0, 16, 2):
        assert not history(images[first:][:10], path[first:]).any()


def crowded(step, people):
    image, rng = clutter(*SHAPE).copy(), np.random.default_rng(step)
    for x in rng.integers(0, 280, people):
        image[20:170, x : x + 40] = clutter(150, 40, seed=int(x))
    return noisy(image * rng.uniform(0.6, 1), step)


def test_a_parked_robot_is_not_masked_by_passers_by_or_flicker():
    assert not history(crowded(step, people=4) for step in range(40)).any()


def test_odometry_tells_that_the_robot_is_parked_even_in_a_crowd():
    assert not history((crowded(step, 20) for step in range(20)), along(20, step_m=0)).any()


def test_a_mask_waits_for_the_robot_to_leave_and_lasts_through_a_stop_and_the_dark():
    scenes = [0] * 15 + [*range(1, 7)] + [6] * 15
    images = [with_deck(panned(scene), step) for step, scene in enumerate(scenes)]
    hidden = history(images + [np.zeros(SHAPE, np.uint8)] * 15)
    assert not hidden[:15].any()
    assert hidden[20:, 172:].mean(axis=(1, 2)).min() > 0.95
    assert not hidden[:, :150].any()


def test_a_load_is_masked_once_it_is_taken_on_and_released_once_it_is_gone():
    hidden = history(with_deck(panned(n), n) if 20 <= n < 50 else panned(n) for n in range(62))
    assert not hidden[:20].any()
    assert hidden[45, 172:].mean() > 0.95
    assert not hidden[-1].any()


def test_a_real_fisheye_rim_is_masked_and_its_corridors_are_not(data):
    files = sorted((data / "corridor").glob("*.jpg"))
    hidden = history(cv2.imread(str(file), 0) for file in files)
    assert hidden[10:, 30:90, -10].all()
    assert not hidden[:, 20:100, 35:115].any()


@pytest.mark.parametrize(
    "folder", ["kitti-06-stereo/image_0", "euroc-v101-keyframes/mav0/cam1/data", "nordland"]
)
def test_nothing_is_masked_in_a_clean_recording(data, folder):
    files = sorted(file for file in (data / folder).iterdir() if file.suffix in (".jpg", ".png"))
    assert len(files) > 50
    assert not history(masks.reduced(cv2.imread(str(file), 0)) for file in files).any()


@pytest.mark.parametrize("shape", [(1, 1), (2, 900), (9, 5)])
def test_a_tiny_image_has_no_mask(shape):
    rng = np.random.default_rng(0)
    assert not history(rng.integers(0, 256, (12, *shape), np.uint8)).any()
