"""Bayer tiles, named by their first two rows, as in RGGB."""

import cv2
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError

TILE_REGISTER = 0x1040

# OpenCV's two-letter names start from the second row and column.
_CONVERSIONS = {
    "RGGB": (cv2.COLOR_BayerBG2GRAY, cv2.COLOR_BayerBG2BGR),
    "GBRG": (cv2.COLOR_BayerGR2GRAY, cv2.COLOR_BayerGR2BGR),
    "GRBG": (cv2.COLOR_BayerGB2GRAY, cv2.COLOR_BayerGB2BGR),
    "BGGR": (cv2.COLOR_BayerRG2GRAY, cv2.COLOR_BayerRG2BGR),
}


def tile(register: int) -> str:
    """The tile that Point Grey's register names; empty for a grey sensor."""
    letters = register.to_bytes(4, "big").decode("latin-1")
    if letters == "YYYY":
        return ""
    if letters not in _CONVERSIONS:
        raise CatslamError(
            f"the Bayer register holds {register:#010x}, which is no tile; "
            "replug the camera, or update its firmware"
        )
    return letters


def develop(mosaic: Array, tile: str, colour: bool, halve: bool) -> Array:
    """A new grey or BGR image. With no tile it is always grey."""
    image = cv2.cvtColor(mosaic, _CONVERSIONS[tile][colour]) if tile else mosaic.copy()
    if halve:
        image = cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return np.asarray(image)
