"""Tells an image that shows nothing but the sensor's own noise."""

from typing import Literal

import cv2

from catslam_ros.arrays import Image

BLANK_SIGMA, BLACK, WHITE = 2.5, 25, 230
"""In grey levels."""


def blankness(image: Image) -> Literal["black", "saturated"] | None:
    mean, sigma = (value.item() for value in cv2.meanStdDev(image[::4, ::4].copy()))
    if sigma >= BLANK_SIGMA or BLACK <= mean <= WHITE:
        return None
    return "black" if mean < BLACK else "saturated"
