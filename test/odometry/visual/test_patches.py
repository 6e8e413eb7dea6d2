import cv2
import numpy as np
from scipy.ndimage import map_coordinates

from catslam_ros.odometry.visual import detection, patches

_NOISE = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(160, 200)), (0, 0), 2)
IMAGE = np.clip(128 + 35 * _NOISE / _NOISE.std(), 0, 255).astype(np.uint8)
PIXELS = np.mgrid[60:150:15, 40:120:15].reshape(2, -1).T.astype(float, order="C")


def test_patches_are_bilinear_with_the_border_repeated():
    pixels = np.random.default_rng(1).uniform(-20, 220, (300, 2))
    offsets = np.mgrid[: patches.SIDE, : patches.SIDE] - patches.SIDE // 2
    for (x, y), patch in zip(pixels, patches.cut(IMAGE, pixels), strict=True):
        where = offsets[0] + y, offsets[1] + x
        expected = map_coordinates(IMAGE, where, float, order=1, mode="nearest")
        np.testing.assert_allclose(patch, expected, atol=0.1)


def test_an_affine_warp_is_found_despite_a_change_of_exposure():
    truth = np.array([[1.08, 0.05, -9.3], [-0.04, 1.05, 1.6]])
    after = cv2.convertScaleAbs(
        cv2.warpAffine(IMAGE, truth, (200, 160), flags=cv2.INTER_CUBIC), alpha=0.6, beta=30
    )
    expected = PIXELS @ truth[:, :2].T + truth[:, 2]
    warps = np.tile(np.eye(2, 3), (len(PIXELS), 1, 1))
    warps[:, :, 2] = expected + np.array([1.0, -0.8])
    correlations, _ = patches.fit(patches.cut(IMAGE, PIXELS), after, warps, False)
    assert correlations.min() > 0.99
    assert np.linalg.norm(warps[:, :, 2] - expected, axis=1).mean() < 0.06


def test_corner_strengths_are_shi_and_tomasis():
    inner = np.s_[2:-2, 2:-2]
    expected = cv2.cornerMinEigenVal(IMAGE, 3)[inner]
    np.testing.assert_allclose(detection.strengths(IMAGE)[inner], expected, atol=1e-7)


def test_each_free_cell_gives_its_strongest_pixel_away_from_those_taken():
    scores = np.zeros((10, 30), np.float32)
    scores[4, [2, 11, 17, 25]] = 9, 8, 3, 0.5
    found = detection.strongest(scores, np.array([[8, 5]]), 10, 0, 1.0)
    assert found.tolist() == [[17, 4]]


def test_rows_are_searched_and_repeating_texture_is_refused():
    assert (detection.search_rows(IMAGE, np.roll(IMAGE, -17, axis=1), PIXELS, 40) == 17).all()
    fence = np.tile(IMAGE[:, :10], 20)
    assert (detection.search_rows(fence, np.roll(fence, -17, axis=1), PIXELS, 40) == -1).all()
