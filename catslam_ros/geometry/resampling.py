"""Turns the images of one lens into those that another would take from the same place."""

from dataclasses import replace

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.geometry import registration
from catslam_ros.geometry.camera import Camera

_GRID_PX = 8
"""The map is exact this far apart and linear in between, since undistorting is slow."""
_FADE_PX = 12
"""An image fades to grey over this width where its view ends. A sharp edge would make corners."""


class Resampler:
    """A converter from images or depth of `source` to `target`, at any size, crop or distortion.

    Two uncalibrated cameras are taken to have the same centre and the same width of view.
    """

    def __init__(self, source: Camera, target: Camera) -> None:
        self.lenses = source, target
        if not target.calibrated:
            source, target = _nominal(source), _nominal(target)
        # Interpolating alone would alias an image that shrinks.
        shares = np.minimum(np.divide(target.focal_px, source.focal_px), 1)
        width, height = np.maximum(np.rint(shares * (source.width, source.height)), 1).astype(int)
        self._reduced_size = int(width), int(height)
        self._depth_map = xs, ys = _map(source, target)
        self._image_map = (
            (xs + 0.5) * np.float32(width / source.width) - 0.5,
            (ys + 0.5) * np.float32(height / source.height) - 0.5,
        )
        is_seen = (xs > -1) & (xs < source.width) & (ys > -1) & (ys < source.height)
        self._contrast: Array | None = None
        if not is_seen.all():
            inside_px = cv2.distanceTransform(is_seen.astype(np.uint8), cv2.DIST_L2, 3)
            self._contrast = np.minimum(inside_px / _FADE_PX, 1)

    def image(self, pixels: Image) -> Image:
        """Grey or colour."""
        reduced = cv2.resize(pixels, self._reduced_size, interpolation=cv2.INTER_AREA)
        seen = cv2.remap(reduced, *self._image_map, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
        if self._contrast is None:
            return seen
        grey = np.full_like(seen, round(cv2.mean(reduced.reshape(len(reduced), -1))[0]))
        return cv2.blendLinear(seen, grey, self._contrast, 1 - self._contrast)

    def depth(self, depths_m: Array) -> Array:
        """Zero where it is unknown, or out of view."""
        inverse = registration.resample(depths_m, *self._depth_map)
        return np.asarray(np.divide(1, inverse, out=inverse, where=inverse > 0))


def _nominal(camera: Camera) -> Camera:
    centre_px = (camera.width - 1) / 2, (camera.height - 1) / 2
    return replace(camera, focal_px=(camera.width, camera.width), centre_px=centre_px)


def _map(source: Camera, target: Camera) -> tuple[Array, Array]:
    """The x and y in the source of each pixel of the target."""
    sizes = target.width, target.height
    knots = [np.linspace(0, size - 1, size // _GRID_PX + 2) for size in sizes]
    grid = np.stack(np.meshgrid(*knots), axis=-1)
    found = _seen_at(source, target, grid.reshape(-1, 2)).reshape(grid.shape)
    across, down = (
        np.array([np.interp(np.arange(size), at, unit) for unit in np.eye(len(at))])
        for size, at in zip(sizes, knots, strict=True)
    )
    xs, ys = ((down.T @ found[..., axis] @ across).astype(np.float32) for axis in range(2))
    return xs, ys


def _seen_at(source: Camera, target: Camera, pixels: Array) -> Array:
    is_alike = (source.model, source.distortion) == (target.model, target.distortion)
    if is_alike or source.model == "panorama":
        return np.asarray(
            (pixels - target.centre_px) / target.focal_px * source.focal_px + source.centre_px
        )
    lens = cv2.fisheye if source.model == "fisheye" else cv2
    distortion = np.array(source.distortion or (0.0,) * 4)
    still = np.zeros(3)
    rays = target.bearings(pixels)[:, None]
    return np.asarray(lens.projectPoints(rays, still, still, source.matrix, distortion)[0])
