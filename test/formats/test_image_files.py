import cv2
import numpy as np
import PIL.Image
import pytest
from PIL import ImageOps

from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import list_images, read_grey

GREY = np.random.default_rng(0).integers(256, size=(48, 64), dtype=np.uint8)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".pnm"])
@pytest.mark.parametrize(
    "pixels", [GREY, np.dstack([GREY] * 3), GREY * np.uint16(257), GREY.astype(np.uint16) * 16]
)
def test_depths_and_colour_give_the_same_grey(tmp_path, suffix, pixels):
    path = tmp_path / f"a{suffix}"
    cv2.imwrite(str(path), pixels.astype(np.uint16) if pixels.itemsize > 2 else pixels)
    assert read_grey(path).dtype == np.uint8
    assert np.array_equal(read_grey(path), GREY)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".pgm", ".bmp", ".webp"])
def test_a_truncated_file_is_quietly_corrupt(tmp_path, suffix, capfd):
    whole = cv2.imencode(suffix, GREY)[1].tobytes()
    (tmp_path / f"a{suffix}").write_bytes(whole[: len(whole) // 2])
    assert read_grey(tmp_path / f"a{suffix}") is None
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("code", range(10))
def test_a_phone_picture_is_turned_upright(tmp_path, code):
    exif = PIL.Image.Exif()
    exif[0x0112] = code
    PIL.Image.fromarray(GREY).save(tmp_path / "a.png", exif=exif)
    with PIL.Image.open(tmp_path / "a.png") as file:
        assert np.array_equal(read_grey(tmp_path / "a.png"), ImageOps.exif_transpose(file))


def test_an_exif_tag_of_the_wrong_type_does_not_spoil_the_picture(tmp_path):
    exif = PIL.Image.Exif()
    exif[0x0112], exif[0x010F] = 6, "maker"
    text_for_a_resolution = exif.tobytes().replace(b"\x01\x0f", b"\x01\x1a")
    PIL.Image.fromarray(GREY).save(tmp_path / "a.png", exif=text_for_a_resolution)
    assert np.array_equal(read_grey(tmp_path / "a.png"), np.rot90(GREY, -1))


@pytest.mark.parametrize("side", [8000, 50000])
def test_a_huge_image_is_refused_from_its_header(tmp_path, side):
    (tmp_path / "a.pgm").write_text(f"P5 {side} {side} 255 ")
    with pytest.raises(CatslamError, match="50 megapixels"):
        read_grey(tmp_path / "a.pgm")


def test_natural_order(tmp_path):
    names = [
        "1403715273.25.png",
        "1403715273.5.png",
        "a2.JPG",
        "A10.png",
        "a10.9.png",
        "a10.10.png",
    ]
    for name in [*names, "._a1.jpg", "Thumbs.db"]:
        (tmp_path / name).touch()
    assert [path.name for path in list_images(tmp_path)] == names
