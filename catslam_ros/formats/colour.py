"""Colour images, which are decoded only for the keyframes that have points to colour."""

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image


def matched(rgb: Array, grey: Image) -> Image:
    """`rgb`, nudged so that OpenCV turns it into exactly `grey`.

    Decoders round differently. This way a node that is sent the colour image finds the same
    features as a run that read the grey one.
    """
    if rgb.dtype != np.uint8:
        rgb = _in_8_bits(rgb, grey)
    if rgb.shape[:2] != grey.shape:
        rgb = cv2.resize(rgb, grey.shape[::-1], interpolation=cv2.INTER_AREA)
    rgb = rgb.copy()
    pixels, wanted = rgb.reshape(-1, 3), grey.ravel()
    rows = np.flatnonzero(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY).ravel() != wanted)
    # A channel at its limit cannot take its share, so a few pixels need several rounds.
    while len(rows):
        lack = wanted[rows].astype(np.int16) - _grey(pixels[rows])
        pixels[rows] = np.clip(pixels[rows] + lack[:, None], 0, 255)
        rows = rows[_grey(pixels[rows]) != wanted[rows]]
    return rgb


def _in_8_bits(rgb: Array, grey: Image) -> Image:
    """By the shift that makes it about as bright as `grey`."""
    ratio = (np.median(_grey(rgb[::4, ::4].reshape(-1, 3))) + 1) / (np.median(grey[::4, ::4]) + 1)
    return np.asarray(np.minimum(rgb >> max(round(np.log2(ratio)), 0), 255), np.uint8)


def _grey(pixels: Image) -> Image:
    return cv2.cvtColor(pixels[None], cv2.COLOR_RGB2GRAY)[0]
