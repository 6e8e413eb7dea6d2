import numpy as np
import pytest
import skimage.data

from catslam_ros.appearance.patches import INT8_SCALE, PATCHES, shrink
from catslam_ros.config import Config
from catslam_ros.storage.model_file import load_model

IMAGE = skimage.data.camera()[100:380:2, :504:2].copy()
# From Hugging Face's transformers 5.27 in floating point: Dinov2Model's hidden state 8 for IMAGE,
# normalised, projected and scaled. These are the first values of four patches.
REFERENCE = {
    0: "-15 1 -34 14 -44 -2 -9 10 1 6 35 -15 18 -41 -9 -7 -4 31 43 -3 2 -30 -29 14",
    47: "-19 -29 23 -6 -49 54 -16 27 -60 6 14 5 34 41 -20 -16 37 3 1 18 -74 39 -39 0",
    101: "-2 -25 15 -8 -25 14 -14 -5 0 12 9 -3 -5 -5 -6 34 -14 18 48 23 -17 -15 -11 1",
    179: "-9 -7 -48 7 4 -22 9 4 4 -7 29 -54 26 -33 -3 14 -14 7 32 -36 -28 -26 17 13",
}


@pytest.fixture(scope="module")
def extractor(model):
    return load_model(Config().updated({"detector.model": str(model)}))


def test_tokens_are_those_of_the_reference_implementation(extractor):
    tokens = extractor.extract([IMAGE]).tokens.astype(float)
    expected = np.array([text.split() for text in REFERENCE.values()], float)
    error = tokens[list(REFERENCE), : expected.shape[1]] - expected
    # Rounding to integers gives 0.22 in all and up to 0.36 in one. Any other patch gives over 0.6.
    assert np.linalg.norm(error) < 0.25 * np.linalg.norm(expected)
    assert (np.linalg.norm(error, axis=1) < 0.45 * np.linalg.norm(expected, axis=1)).all()


def test_a_summary_is_the_mean_of_each_band(extractor):
    bands = np.split(extractor.tokens(IMAGE), [3, 5, 8])
    expected = INT8_SCALE * np.ravel([band.mean(axis=(0, 1)) for band in bands])
    np.testing.assert_allclose(extractor.extract([IMAGE]).summary, expected, atol=0.51)


def test_what_is_masked_has_no_token(extractor):
    mask = np.zeros((20, 36), bool)
    mask[14:] = True
    seen = extractor.extract([IMAGE, IMAGE], [mask, None]).tokens.any(axis=1).reshape(2, 10, 18)
    assert seen[0].all(axis=1).tolist() == seen[0].any(axis=1).tolist() == [True] * 7 + [False] * 3
    assert seen[1].all()
    assert extractor.extract([IMAGE], [np.ones((1, 1), bool)]) is None


@pytest.mark.parametrize("shape", [(480, 640), (32, 64), (120, 2000), (3000, 20), (16, 16)])
@pytest.mark.parametrize("cameras", [1, 5])
def test_any_image_becomes_whole_patches_within_the_budget(shape, cameras):
    for image in shrink([np.zeros(shape, np.uint8)] * cameras):
        assert not any(side % 14 for side in image.shape)
        assert 0.75 < image.size / 14**2 / (PATCHES / np.sqrt(cameras)) <= 1
