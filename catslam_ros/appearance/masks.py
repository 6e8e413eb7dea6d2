"""Masks, and how they are applied to images and points.

A mask is a coarse boolean image of any size that spans its camera's image, and is true where that
is to be ignored. None stands for a mask that hides nothing.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.stereo import StereoCamera

CELLS = 160 * 120


def _grid_size(shape: tuple[int, ...]) -> tuple[int, int]:
    scale = min(1.0, float(np.sqrt(CELLS / (shape[0] * shape[1]))))
    return max(1, round(scale * shape[1])), max(1, round(scale * shape[0]))


def reduced(image: Image) -> Image:
    """The image at the size of its mask."""
    size = _grid_size(image.shape)
    # Halving is several times quicker than averaging by any other factor.
    while image.shape[1] >= 2 * size[0] and image.shape[0] >= 2 * size[1]:
        even = image[: image.shape[0] & ~1, : image.shape[1] & ~1]
        image = cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return cv2.resize(image, size, interpolation=cv2.INTER_LINEAR)


def from_pixels(ignored: Array) -> Array | None:
    """The mask that hides at least these pixels of an image."""
    size = _grid_size(ignored.shape)
    mask = cv2.resize(ignored.astype(np.float32), size, interpolation=cv2.INTER_AREA) > 0
    return mask if mask.any() else None


def to_pixels(mask: Array | None, shape: tuple[int, ...]) -> Array:
    """Which pixels of an image of this shape are hidden."""
    if mask is None:
        return np.zeros(shape[:2], bool)
    size = shape[1], shape[0]
    return cv2.resize(mask.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT) > 0


def is_clear(mask: Array | None, pixels: Array, shape: tuple[int, ...], margin_px: float) -> Array:
    """Which rows of x, y in an image of this shape are over `margin_px` from all that is hidden."""
    if mask is None:
        return np.ones(len(pixels), bool)
    cells_per_px = np.divide(mask.shape, shape[:2])[::-1]
    cells = ((pixels[:, :2] + 0.5) * cells_per_px).astype(int)
    x, y = np.clip(cells, 0, np.subtract(mask.shape, 1)[::-1]).T
    clearance = cv2.distanceTransform((~mask).astype(np.uint8), cv2.DIST_C, 3)
    return np.asarray(clearance[y, x] > margin_px * cells_per_px[0])


def rectified(camera: StereoCamera, raw: Sequence[Array | None]) -> tuple[Array | None, ...]:
    """The left and the right image's masks, carried over to the rectified pair."""
    if all(mask is None for mask in raw):
        return None, None
    if isinstance(camera, DepthCamera):
        hidden = to_pixels(raw[0], (camera.left.height, camera.left.width))
        return from_pixels(camera.rectify_left(255 * hidden.astype(np.uint8)) > 0), None
    left, right = (
        255 * to_pixels(mask, (lens.height, lens.width)).astype(np.uint8)
        for mask, lens in zip(raw, (camera.left, camera.right), strict=True)
    )
    return tuple(from_pixels(image > 0) for image in camera.rectify(left, right))
