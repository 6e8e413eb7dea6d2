import cv2
import numpy as np
import pytest
from support.made_decks import panned

from catslam_ros.sensors.blindness import BlindnessTest

SHAPE = 240, 320
ROWS, COLUMNS = np.indices(SHAPE)
RADII = np.hypot(ROWS - 120, COLUMNS - 160) / 200
FIXED = np.random.default_rng(1).standard_normal(SHAPE)


def grey(values):
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def verdicts(images):
    test = BlindnessTest()
    return [test.add(grey(image)) for image in images]


def jpeg(values):
    return cv2.imdecode(cv2.imencode(".jpg", grey(values), [cv2.IMWRITE_JPEG_QUALITY, 50])[1], 0)


NOISES = {
    "white": lambda mean, noise: mean + noise,
    "compressed": lambda mean, noise: jpeg(mean + noise),
    "demosaiced": lambda mean, noise: cv2.cvtColor(grey(mean + noise), cv2.COLOR_BayerBG2GRAY),
    "enlarged": lambda mean, noise: mean + cv2.resize(noise[:60, :80], SHAPE[::-1]),
    "rows and columns": lambda mean, noise: mean + noise + noise[:, :1] + 5 * FIXED[0],
    "fixed pattern": lambda mean, noise: mean + noise.std() * FIXED + noise / 4,
    "hot pixels": lambda mean, noise: mean + noise + 255 * (FIXED > 3),
    "vignetted": lambda mean, noise: mean / (1 + RADII**2) ** 2 + noise,
    "glowing": lambda mean, noise: mean + noise + 50 * np.exp(-np.hypot(ROWS, COLUMNS) / 60),
}


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("mean", [5, 60, 200])
def test_noise_is_blind(kind, mean):
    rng = np.random.default_rng(mean)
    for sigma in 3, 12, 40:
        assert all(verdicts(NOISES[kind](mean, rng.normal(0, sigma, SHAPE)) for _ in range(3)))


@pytest.mark.parametrize(("gain", "sigma"), [(1, 0), (0.15, 9)])
def test_a_scene_is_seen_even_when_its_noise_is_stronger(gain, sigma):
    rng = np.random.default_rng(0)
    views = (20 + gain * panned(20 * n) + rng.normal(0, sigma, SHAPE) for n in range(4))
    assert not any(verdicts(views))


@pytest.mark.parametrize("step_px", [1, 60])
def test_a_carpet_is_seen_once_it_moves_and_until_the_light_goes(step_px):
    rng = np.random.default_rng(0)
    carpet = rng.normal(110, 20, (240, 600))
    sliding = [carpet[:, n * step_px :][:, :320] for n in range(5)]
    parked = [sliding[-1]] * 40
    turning = [cv2.flip(sliding[-1], way) for way in (0, 1, -1)]
    views = [*sliding, *parked, *turning, np.full(SHAPE, 40)]
    found = verdicts(view + rng.normal(0, 4, SHAPE) for view in views)
    assert found[0] == found[-1] == "only noise"
    assert not any(found[3:-1])


def test_noise_that_resembles_the_carpet_is_not_trusted_for_long():
    rng = np.random.default_rng(0)
    carpet = rng.normal(110, 20, (240, 330))
    found = verdicts([carpet[:, :320], carpet[:, 10:], *rng.normal(110, 20, (32, *SHAPE))])
    assert (found[1], found[-1]) == (None, "only noise")


def test_a_bold_texture_needs_no_motion():
    blocks = np.random.default_rng(0).integers(0, 256, (30, 40))
    assert verdicts([np.kron(blocks, np.ones((8, 8)))]) == [None]


@pytest.mark.parametrize("folder", ["gardens-point/night_right", "corridor", "nordland"])
def test_real_views_that_are_dim_or_tiny_are_seen(data, folder):
    images = [cv2.imread(str(file), 0) for file in sorted((data / folder).iterdir())]
    lit = [image for image in images if image.mean() > 15]  # The rest are in tunnels.
    assert len(lit) > 0.8 * len(images)
    assert not any(verdicts(lit))
