import cv2
import numpy as np
import PIL.Image
import pytest
from support.made_decks import clutter

from catslam_ros.errors import CatslamError
from catslam_ros.formats.mask_file import read_ignored

SHAPE = 100, 120
PHOTO = np.dstack([clutter(*SHAPE).clip(30)] * 3 + [np.full(SHAPE, 255, np.uint8)])
PHOTO[10:14, :, :3] = 0  # A shadow
BLACK, WHITE, RED = (0, 0, 0, 255), (255, 255, 255, 255), (255, 0, 0, 255)
CLEAR, CLEAR_WHITE = (0, 0, 0, 0), (255, 255, 255, 0)


def painted(scene, deck, rows=20):
    pixels = np.array(np.broadcast_to(scene, (*SHAPE, 4)), np.uint8)
    pixels[-rows:] = deck
    return PIL.Image.fromarray(pixels)


def assert_hides(image, path, rows=20):
    image.save(path)
    wanted = np.broadcast_to(np.arange(100)[:, None] >= 100 - rows, SHAPE)
    assert np.mean(read_ignored(str(path)) != wanted) < 0.005


@pytest.mark.parametrize("rows", [20, 70])
@pytest.mark.parametrize(
    ("scene", "deck"),
    [
        (WHITE, BLACK), (WHITE, RED), (WHITE, (255, 255, 0, 255)), (PHOTO, BLACK),
        (CLEAR, BLACK), (CLEAR_WHITE, BLACK), (CLEAR, (0, 0, 0, 100)), (CLEAR, RED),
        (PHOTO, CLEAR), (PHOTO, CLEAR_WHITE),
    ],
)  # fmt: skip
def test_what_is_painted_or_erased_is_hidden(tmp_path, caplog, scene, deck, rows):
    assert_hides(painted(scene, deck, rows), tmp_path / "mask.png", rows)
    assert not caplog.text


@pytest.mark.parametrize(("scene", "deck"), [(WHITE, CLEAR), (WHITE, CLEAR_WHITE), (CLEAR, WHITE)])
def test_of_white_and_transparent_the_smaller_part_is_hidden_and_named(
    tmp_path, caplog, scene, deck
):
    assert_hides(painted(scene, deck), tmp_path / "mask.png")
    assert f"{'white' if deck == WHITE else 'transparent'} 20% is taken as hidden" in caplog.text


def test_black_is_hidden_where_white_has_corrected_it_on_a_clear_layer(tmp_path):
    image = painted(CLEAR, BLACK, 30)
    image.paste(WHITE, (0, 70, 120, 80))
    assert_hides(image, tmp_path / "mask.png")


@pytest.mark.parametrize("mode", ["LA", "P"])
def test_alpha_may_be_in_a_grey_image_or_a_palette(tmp_path, mode):
    assert_hides(painted(CLEAR, BLACK).convert(mode), tmp_path / "mask.png")


def test_a_photo_may_be_a_jpeg(tmp_path):
    assert_hides(painted(PHOTO, BLACK).convert("RGB"), tmp_path / "mask.jpg")


@pytest.mark.parametrize("white", [1, 255, 65535])
def test_16_bits(tmp_path, white):
    pixels = np.full(SHAPE, white, np.uint16)
    pixels[80:] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), pixels)
    assert np.array_equal(read_ignored(str(tmp_path / "mask.png")), pixels == 0)


def test_an_empty_layer_hides_nothing_and_a_photo_with_no_black_is_refused(tmp_path):
    painted(CLEAR, CLEAR).save(path := tmp_path / "mask.png")
    assert not read_ignored(str(path)).any()
    painted(PHOTO, RED).save(path)
    with pytest.raises(CatslamError, match="looks like a photo"):
        read_ignored(str(path))
