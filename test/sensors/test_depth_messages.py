import struct
from itertools import groupby
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from catslam_ros.errors import CatslamError
from catslam_ros.sensors.depth_messages import depth_values

_rng = np.random.default_rng(0)
MILLIMETRES = (_rng.integers(300, 9000, (12, 17)) * (_rng.random((12, 17)) > 0.3)).astype("u2")
METRES = MILLIMETRES / np.float32(1000)


def raw(values, encoding, padding=0):
    rows = np.pad(values.view(np.uint8), ((0, 0), (0, padding)))
    return SimpleNamespace(
        encoding=encoding, height=len(values), width=values.shape[1], step=rows.shape[1],
        is_bigendian=values.dtype.byteorder == ">", data=rows.tobytes(),
    )  # fmt: skip


def png(values):
    return cv2.imencode(".png", values)[1].tobytes()


def rvl(values):
    """Written from the format's description, as text, so that it shares nothing with the reader."""
    runs = [list(run) for _, run in groupby(values.ravel().tolist(), bool)]
    runs = [[]] * bool(runs[0][0]) + runs + [[]] * (not runs[-1][0])
    numbers, last = [], 0
    for zeros, others in zip(runs[::2], runs[1::2], strict=True):
        numbers += len(zeros), len(others)
        for value in others:
            numbers.append(2 * (value - last) if value >= last else 2 * (last - value) - 1)
            last = value
    text = ""
    for number in numbers:
        *lower, highest = reversed(f"{number:o}")
        text += "".join(f"{int(digit) + 8:x}" for digit in lower) + highest
    words = [int(text[at : at + 8].ljust(8, "0"), 16) for at in range(0, len(text), 8)]
    return struct.pack(f"<{2 + len(words)}I", *values.shape[::-1], *words)


def compressed(form, content, scale=0.0, offset=0.0):
    return SimpleNamespace(format=form, data=struct.pack("<iff", 0, scale, offset) + content)


@pytest.mark.parametrize(
    "message",
    [
        raw(MILLIMETRES, "16UC1"),
        raw(MILLIMETRES, "mono16", padding=6),
        raw(MILLIMETRES.astype(">u2"), "16UC1"),
        compressed("16UC1; compressedDepth", png(MILLIMETRES)),
        compressed("16UC1; compressedDepth png", png(MILLIMETRES)),
        compressed("16UC1; compressedDepth rvl", rvl(MILLIMETRES)),
        SimpleNamespace(format="16UC1; png compressed ", data=png(MILLIMETRES)),
    ],
)
def test_integers(message):
    values = depth_values(message)
    assert values.dtype == np.uint16
    assert np.array_equal(values, MILLIMETRES)


@pytest.mark.parametrize("order", "<>")
def test_floats(order):
    assert np.array_equal(depth_values(raw(METRES.astype(f"{order}f4"), "32FC1", 4)), METRES)


@pytest.mark.parametrize("codec", [png, rvl])
def test_compressed_floats_are_quantised_inverse_depths(codec):
    scale, offset = 10100.0, -1009.0  # The transport's defaults, which reach 10 m.
    codes = np.where(METRES > 0, scale / METRES.clip(0.1) + offset, 0).astype("u2")
    message = compressed(f"32FC1; compressedDepth {codec.__name__}", codec(codes), scale, offset)
    np.testing.assert_allclose(depth_values(message), METRES, rtol=1e-3)


@pytest.mark.parametrize("fill", [0, 65535])
def test_one_run_may_fill_the_image(fill):
    values = np.full((3, 5), fill, "u2")
    message = compressed("16UC1; compressedDepth rvl", rvl(values))
    assert np.array_equal(depth_values(message), values)


@pytest.mark.parametrize(
    "message",
    [
        raw(MILLIMETRES, "rgb8"),
        raw(MILLIMETRES, "32FC1"),
        SimpleNamespace(format="16UC1; compressedDepth", data=b"abc"),
        SimpleNamespace(format="16UC1; jpeg compressed", data=b"\xff\xd8" * 40),
        compressed("16UC1; compressedDepth", png(MILLIMETRES)[:200]),
        compressed("16UC1; compressedDepth rvl", rvl(MILLIMETRES)[:-40]),
        compressed("16UC1; compressedDepth rvl", struct.pack("<II", 2, 2) + rvl(MILLIMETRES)[8:]),
    ],
)
def test_what_cannot_be_decoded_names_the_encodings_that_can(message):
    with pytest.raises(CatslamError, match="16UC1, 32FC1 or compressedDepth"):
        depth_values(message)
