import struct

import cv2
import numpy as np
import pytest
from support.firewire_bus import difference, ladybug_jpeg, ladybug_raw, ring, tinted

from catslam_ros.drivers.ladybug_frames import decode_jpeg, decode_raw
from catslam_ros.errors import CatslamError


def worst(images, expected):
    return max(difference(*both) for both in zip(images, expected, strict=True))


def test_raw_frames_give_the_upright_ring():
    data = ladybug_raw("BGGR")
    assert worst(decode_raw(data, "BGGR", True), map(tinted, ring())) < 3
    assert worst(decode_raw(data, "BGGR", False), [0.826 * grey for grey in ring()]) < 3
    with pytest.raises(CatslamError, match="not the size"):
        decode_raw(data[:-1], "BGGR", False)


@pytest.mark.parametrize(("tile", "descending"), [("BGGR", True), ("RGGB", False)])
def test_jpeg_frames_give_the_upright_ring(tile, descending):
    data = ladybug_jpeg(tile, descending)
    assert worst(decode_jpeg(data, tile, True, descending), map(tinted, ring())) < 2
    assert worst(decode_jpeg(data, tile, False, descending), [0.8 * grey for grey in ring()]) < 2


def test_damaged_jpeg_frames_are_refused():
    data = ladybug_jpeg("BGGR", False)
    start, length = struct.unpack_from(">II", data, 0x348)
    small = cv2.imencode(".jpg", np.zeros((8, 8), np.uint8))[1].ravel()
    data[-small.size :] = small
    for entry, complaint in [
        ((start, 0), "lacks a JPEG"),
        ((0x340, length), "outside"),
        ((data.size - 10, 11), "outside"),
        ((2**32 - 1, 2**32 - 1), "outside"),
        ((start + 1, length), "damaged"),
        ((start, length // 2), "damaged"),
        ((data.size - small.size, small.size), "no Bayer plane"),
    ]:
        struct.pack_into(">II", data, 0x348, *entry)
        with pytest.raises(CatslamError, match=complaint):
            decode_jpeg(data, "BGGR", False, False)
    with pytest.raises(CatslamError, match="too short"):
        decode_jpeg(data[:0x3FF], "BGGR", False, False)
