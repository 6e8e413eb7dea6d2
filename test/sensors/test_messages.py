import gzip
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from support.made_recordings import zstd_data

from catslam_ros.errors import CatslamError
from catslam_ros.formats.zstd import zstd
from catslam_ros.sensors.messages import colour_image, grey_image

GREY = np.random.default_rng(0).integers(0, 256, (12, 16), np.uint8)
WIDE, NEUTRAL = GREY.astype("<u2"), np.full_like(GREY, 128)


def image(encoding, pixels, padding=0, height=12):
    rows = np.pad(pixels.reshape(len(pixels), -1).view(np.uint8), ((0, 0), (0, padding)))
    return SimpleNamespace(
        encoding=encoding, width=16, height=height, step=rows.shape[1],
        is_bigendian=pixels.dtype.byteorder == ">", data=rows.tobytes(),
    )  # fmt: skip


@pytest.mark.parametrize("padding", [0, 5])
@pytest.mark.parametrize(
    ("encoding", "pixels"),
    [
        ("mono8", GREY),
        ("8UC1", GREY),
        ("mono16", WIDE * 257),
        ("mono16", WIDE << 4),
        ("16UC1", (WIDE << 8).astype(">u2")),
        ("16SC1", WIDE << 4),
        ("16UC3", np.dstack([WIDE << 2] * 3)),
        ("rgb8", np.dstack([GREY] * 3)),
        ("bgr16", np.dstack([WIDE << 8] * 3).astype(">u2")),
        ("bgra8", np.dstack([GREY] * 3 + [NEUTRAL])),
        ("yuv422", np.dstack([NEUTRAL, GREY])),
        ("yuv422_yuy2", np.dstack([GREY, NEUTRAL])),
        ("nv21", np.vstack([GREY, NEUTRAL[:6]])),
    ],
)
def test_encodings_equal_mono8(encoding, pixels, padding):
    grey = grey_image(image(encoding, pixels, padding))
    assert grey.dtype == np.uint8
    assert np.array_equal(grey, GREY)


@pytest.mark.parametrize("tile", ["rggb", "bggr", "gbrg", "grbg"])
def test_a_mosaic_of_a_coloured_ramp_gives_its_luma(tile):
    ramp = np.add.outer(4 * np.arange(12), 2 * np.arange(16))
    offsets = np.reshape([{"r": 170, "g": 60, "b": 0}[colour] for colour in tile], (2, 2))
    mosaic = (ramp + np.tile(offsets, (6, 8))).astype(np.uint8)
    for message in (
        image(f"bayer_{tile}8", mosaic, 3),
        image(f"bayer_{tile}16", (mosaic.astype("u2") << 8).astype(">u2")),
        SimpleNamespace(format=f"bayer_{tile}8; png", data=cv2.imencode(".png", mosaic)[1]),
    ):
        error = grey_image(message) - (ramp + 0.299 * 170 + 0.587 * 60)
        assert np.abs(error[1:-1, 1:-1]).max() <= 1


def test_a_bayer_camera_s_jpeg_is_already_grey():
    stripes = np.tile(np.uint8([[0, 255]]), (16, 8))
    jpeg = cv2.imencode(".jpg", stripes, [cv2.IMWRITE_JPEG_QUALITY, 100])[1]
    message = SimpleNamespace(format="bayer_rggb8; jpeg compressed mono8", data=jpeg)
    assert np.abs(grey_image(message).astype(int) - stripes).max() <= 2
    assert colour_image(message, stripes) is None


@pytest.mark.parametrize("pixels", [GREY, WIDE << 8, np.dstack([GREY] * 3)])
def test_compressed_images(pixels):
    message = SimpleNamespace(format="png", data=cv2.imencode(".png", pixels)[1].ravel())
    assert np.array_equal(grey_image(message), GREY)


@pytest.mark.parametrize("compress", [gzip.compress, zstd.compress])
def test_the_zstd_transport_whole_cut_and_overlong(compress):
    colour = np.dstack([GREY, GREY // 2, 255 - GREY])
    raw = image("bgr8", colour, padding=5)
    data, grey = zstd_data(raw, compress), grey_image(raw)
    message = SimpleNamespace(format="zstd", data=data)
    assert np.array_equal(grey_image(message), grey)
    assert np.array_equal(colour_image(message, grey), colour[..., ::-1])
    raw.data *= 1000
    for damaged in b"", data[:18], data[:-3], data[:21] + data[24:], zstd_data(raw, compress):
        with pytest.raises(CatslamError, match="cannot decode a 'zstd'"):
            grey_image(SimpleNamespace(format="zstd", data=damaged))


def test_jpeg_whole_and_cut():
    data = cv2.imencode(".jpg", GREY)[1].ravel()
    assert np.array_equal(
        grey_image(SimpleNamespace(format="jpeg", data=data)), cv2.imdecode(data, 0)
    )
    with pytest.raises(CatslamError, match="cannot decode a 'jpeg'"):
        grey_image(SimpleNamespace(format="jpeg", data=data[:-40]))


@pytest.mark.parametrize(
    "message",
    [image("32FC1", GREY.astype("f4")), image("h264", GREY), image("mono8", GREY, height=13)],
)
def test_undecodable_images_are_refused(message):
    with pytest.raises(CatslamError, match=f"cannot decode .*{message.encoding}"):
        grey_image(message)
