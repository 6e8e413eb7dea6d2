"""A Ladybug2's bytes as the five upright images of its ring, each half the sensor's size."""

import io
import struct

import cv2
import numpy as np
import PIL.Image

from catslam_ros.arrays import Array
from catslam_ros.drivers import bayer
from catslam_ros.errors import CatslamError

SENSORS, RING = 6, 5
SENSOR_WIDTH, SENSOR_HEIGHT = 1024, 768
IMAGE_SIZE = SENSOR_HEIGHT // 2, SENSOR_WIDTH // 2

_TABLE_START, _TABLE_END = 0x340, 0x400
_JPEG_FIX = "check the cable, or set ladybug.layout to raw"


def decode_raw(data: Array, tile: str, colour: bool) -> list[Array]:
    """Six Bayer images, one below the other."""
    if data.size != SENSORS * SENSOR_HEIGHT * SENSOR_WIDTH:
        raise CatslamError(
            f"a frame is not the size of six {SENSOR_WIDTH}x{SENSOR_HEIGHT} images; "
            "stop any other program that sets the camera's mode"
        )
    mosaics = data.reshape(SENSORS, SENSOR_HEIGHT, SENSOR_WIDTH)[:RING]
    return [_upright(bayer.develop(mosaic, tile, colour, halve=True)) for mosaic in mosaics]


def decode_jpeg(data: Array, tile: str, colour: bool, descending: bool) -> list[Array]:
    """A grey JPEG for each place in each sensor's tile, found through a table.

    The table starts with camera 0's first plane or, if `descending`, with camera 5's last.
    """
    if data.size < _TABLE_END:
        raise CatslamError(f"a frame is too short for its JPEG table; {_JPEG_FIX}")
    table = list(struct.iter_unpack(">II", data[_TABLE_START:_TABLE_END].tobytes()))
    if descending:
        table.reverse()
    images = []
    for camera in range(RING):
        # One green plane is a grey image for a quarter of the work.
        entries = [table[4 * camera + tile.index(name)] for name in ("BGR" if colour else "G")]
        images.append(_upright(cv2.merge([_plane(data, *entry) for entry in entries])))
    return images


def _plane(data: Array, start: int, length: int) -> Array:
    if not length:
        raise CatslamError(
            "a frame lacks a JPEG, as when the camera's buffer overflows; set ladybug.layout to raw"
        )
    if start < _TABLE_END or start + length > data.size:
        raise CatslamError(f"a frame's JPEG table points outside it; {_JPEG_FIX}")
    try:
        # Unlike OpenCV, Pillow tells the size before it decodes, and refuses a JPEG cut short.
        file = io.BytesIO(data[start : start + length].tobytes())
        with PIL.Image.open(file, formats=["JPEG"]) as image:
            if (image.size, image.mode) != (IMAGE_SIZE[::-1], "L"):
                raise CatslamError(f"a frame has a JPEG that is no Bayer plane; {_JPEG_FIX}")
            return np.asarray(image)
    except (OSError, PIL.Image.DecompressionBombError):
        raise CatslamError(f"a frame has a damaged JPEG; {_JPEG_FIX}") from None


def _upright(image: Array) -> Array:
    return np.asarray(cv2.rotate(image, cv2.ROTATE_90_CLOCKWISE))
