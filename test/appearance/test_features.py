import cv2
import numpy as np
import pytest
from support import rendered

from catslam_ros.appearance import features, hamming
from catslam_ros.appearance.features import FeatureExtractor

extract = FeatureExtractor(800).extract


@pytest.fixture(scope="module")
def street():
    return rendered.image("town", rendered.drive("town").rig[0], 10)


@pytest.mark.parametrize("grey", [0, 128, 255])
def test_a_blank_image_has_no_features(grey):
    found = extract([np.full((480, 640), grey, np.uint8)])
    assert (found.pixels.shape, found.descriptors.shape) == ((0, 2), (0, 32))


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (15, 15), (40, 30), (1, 900_000), (5000, 2)])
def test_odd_sizes_give_only_features_inside_the_image(shape):
    found = extract([np.random.default_rng(0).integers(0, 256, shape, dtype=np.uint8)])
    assert len(found) == len(found.descriptors) <= 800
    assert ((found.pixels >= 0) & (found.pixels < shape[::-1])).all()


@pytest.mark.parametrize(("scale", "gain", "least"), [(1 / 3, 1, 40), (12, 1, 400), (1, 0.15, 300)])
def test_small_huge_and_dark_copies_show_the_same_features(street, scale, gain, least):
    how = cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR
    copy = cv2.resize((street * gain).astype(np.uint8), None, fx=scale, fy=scale, interpolation=how)
    first, second = extract([street]), extract([copy])
    ours, theirs = hamming.match(first.descriptors, second.descriptors)
    errors = (second.pixels[theirs] + 0.5) / scale - 0.5 - first.pixels[ours]
    assert np.sum(np.linalg.norm(errors, axis=1) < 2) > least
    assert np.abs(np.median(errors, axis=0)).max() < 0.2


@pytest.mark.parametrize(("blobs", "count"), [(0, 5), (30, 50), (2000, 300)])
def test_each_blob_is_discounted_by_the_stronger_ones_in_its_cell(blobs, count):
    found = np.random.default_rng(0).uniform(0.1, 200, (blobs, 3)).astype(np.float32)
    cells, strengths = found[:, :2] // 45, found[:, 2]
    stronger = (cells[:, None] == cells).all(axis=2) & (strengths[:, None] < strengths)
    expected = found[np.argsort(-strengths / (1 + stronger.sum(axis=1)))[:count], :2]
    np.testing.assert_array_equal(features._spread(found, 45, count), expected)


def test_a_rig_shares_the_count_and_strided_images_work(street):
    found = extract([street, np.zeros((50, 50), np.uint8), street[:, ::-1]])
    first, blank, mirrored = np.bincount(found.cameras)
    assert blank == 0
    assert 250 < first <= 267
    assert 250 < mirrored <= 267


@pytest.mark.parametrize("turn_deg", [40, 90, 180])
def test_only_an_oriented_camera_matches_its_turned_image(street, turn_deg):
    turn = cv2.getRotationMatrix2D(np.divide(street.shape[::-1], 2), turn_deg, 1)
    turned = cv2.warpAffine(street, turn, street.shape[::-1])
    both = FeatureExtractor(1600, [False, True]).extract
    first, second = both([street, street]), both([turned, turned])
    ours, theirs = hamming.match(first.descriptors, second.descriptors)
    errors = first.pixels[ours] @ turn[:, :2].T + turn[:, 2] - second.pixels[theirs]
    right = ours[np.linalg.norm(errors, axis=1) < 2]
    upright, oriented = np.bincount(first.cameras[right], minlength=2)
    assert upright < 30 < 250 < oriented
    np.testing.assert_array_equal(
        first.descriptors[first.cameras == 0], extract([street]).descriptors
    )
