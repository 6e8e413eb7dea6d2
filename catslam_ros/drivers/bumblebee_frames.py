"""A Bumblebee's bytes as a stereo pair, and whether that pair is the right way round."""

from dataclasses import dataclass

import cv2
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.drivers import bayer
from catslam_ros.errors import CatslamError

_MIN_MATCHES = 30
_MIN_DISPARITY_PX = 2
_ROW_SLACK_PX = 8
"""The images may be unrectified."""


@dataclass(frozen=True)
class Layout:
    """The byte layout of a Bumblebee frame.

    Each 16-bit pixel holds a byte of the right camera, then one of the left.
    """

    width: int
    height: int
    tile: str
    colour: bool = False
    halve: bool = False
    swap: bool = False

    @property
    def image_size(self) -> tuple[int, int]:
        return self.width >> self.halve, self.height >> self.halve

    def decode(self, data: Array) -> list[Array]:
        """The left image and the right."""
        if data.size != 2 * self.width * self.height:
            raise CatslamError(
                f"a frame is not the size of two {self.width}x{self.height} images; "
                "stop any other program that sets the camera's mode"
            )
        first, second = cv2.split(data.reshape(self.height, self.width, 2))
        pair = (first, second) if self.swap else (second, first)
        return [bayer.develop(mosaic, self.tile, self.colour, self.halve) for mosaic in pair]


def disparity_sign(left: Array, right: Array) -> int:
    """1 for a true pair, -1 for a swapped one, and 0 if the view is too bare or distant to tell."""
    orb = cv2.ORB.create(500, nlevels=1)
    (left_points, left_bits), (right_points, right_bits) = (
        orb.detectAndCompute(image, None)  # type: ignore[call-overload]
        for image in (left, right)
    )
    if min(len(left_points), len(right_points)) < _MIN_MATCHES:
        return 0
    matches = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(left_bits, right_bits)
    across, down = np.transpose(
        [np.subtract(left_points[m.queryIdx].pt, right_points[m.trainIdx].pt) for m in matches]
    )
    signs = np.sign(across[(abs(down) <= _ROW_SLACK_PX) & (abs(across) >= _MIN_DISPARITY_PX)])
    # Repeated windows match either way, so a clear majority is needed: four to one.
    if len(signs) < _MIN_MATCHES or abs(signs.mean()) < 0.6:
        return 0
    return int(np.sign(signs.mean()))
