"""A Bumblebee's bytes as a stereo pair."""

from dataclasses import dataclass

import cv2

from catslam_ros.arrays import Array
from catslam_ros.drivers import bayer
from catslam_ros.errors import CatslamError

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
