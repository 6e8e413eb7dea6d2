"""Mask images, in which black, paint or erasing marks what a camera is to ignore."""

import logging
from pathlib import Path

import cv2
import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import read_rgba

log = logging.getLogger(__name__)

INK = 12
"""Black paint stays under this level, even in a JPEG."""
TONES, MIN_FLAT_SHARE = 3, 0.8
"""An image is a drawing, not a photo, if this share of it lies in `TONES` of 16 grey bands."""
MIN_STROKE_SHARE = 0.06
"""The least width of painted black, as a share of the shorter side. Narrower black is a shadow."""


def read_ignored(name: str) -> Array:
    """Which pixels are to be ignored."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise CatslamError(f"there is no mask image '{name}'; check the path in mask_images")
    if (image := read_rgba(path)) is None:
        raise CatslamError(f"cannot read the mask image {name}; give a PNG in mask_images")
    grey = cv2.cvtColor(image, cv2.COLOR_RGBA2GRAY)
    alpha = image[..., 3]
    is_coloured = np.ptp(image[..., :3], axis=2) > 64
    if not alpha.any():
        return np.zeros(grey.shape, bool)
    if alpha.min() < 0.75 * alpha.max():
        return _of_layer(name, grey, is_coloured, alpha > (int(alpha.min()) + int(alpha.max())) / 2)
    if not grey.any():
        raise CatslamError(
            f"the mask image {name} is all black, which hides everything; paint the scene white"
        )
    if not _is_photo(grey):
        # Relative to the brightest, so that 0 and 1 serve as well as a JPEG's near-black and white.
        dark = grey <= grey.max() // 2
        return dark if dark.any() or is_coloured.all() else is_coloured
    if not (black := _black_paint(grey <= INK)).any():
        raise CatslamError(
            f"the mask image {name} looks like a photo with no black paint on it; "
            "paint what is to be ignored black, and the rest white"
        )
    return black


def _of_layer(name: str, grey: Array, is_coloured: Array, opaque: Array) -> Array:
    """The colour under a transparent pixel is whatever the editor left there, so it is not read."""
    if _is_photo(grey[opaque]):
        return ~opaque | _black_paint(grey <= INK)
    paint = opaque & ((grey < 128) | is_coloured)
    if paint.sum() > 0.05 * opaque.sum():  # Less is only the outline of the white.
        return paint
    hidden, which = (opaque, "white") if opaque.mean() < 0.5 else (~opaque, "transparent")
    log.warning(
        "the mask image %s has white and transparent parts but no black, so the %s %.0f%% is taken "
        "as hidden; paint what is to be ignored black",
        *(name, which, 100 * hidden.mean()),
    )
    return hidden


def _is_photo(grey: Array) -> bool:
    """Black pixels are not counted, since both photos and drawings may have black paint."""
    counts = np.bincount(grey[grey > INK] >> 4, minlength=16)
    rest = counts.sum() - np.sort(counts)[-TONES:].sum()
    return bool(rest > (1 - MIN_FLAT_SHARE) * max(counts.sum(), grey.size / 4))


def _black_paint(black: Array) -> Array:
    side = round(MIN_STROKE_SHARE * min(black.shape)) | 1
    brush = np.ones((side, side), np.uint8)
    return np.asarray(cv2.morphologyEx(black.astype(np.uint8), cv2.MORPH_OPEN, brush) > 0)
