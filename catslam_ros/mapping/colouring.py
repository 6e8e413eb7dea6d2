"""Colour for a keyframe's laser points, from the cameras that see them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera, Rig
from catslam_ros.geometry.clouds import Cloud

SHADOW_RAD = np.radians(1.0)
"""A point occludes the points that are well behind it, within this angle."""
BEHIND_RATIO, BEHIND_M = 1.3, 0.3


def colour(cloud: Cloud, rig: Rig, images: Sequence[Image]) -> Cloud:
    """Images are RGB or grey. A point takes the camera that faces it most squarely."""
    colours = np.zeros((len(cloud), 4), np.uint8)
    best = np.full(len(cloud), -np.inf)
    for camera, image in zip(rig, images, strict=True):
        if camera.calibrated:
            rows, pixels, cosines = _visible(camera, cloud.points)
            better = cosines > best[rows]
            rows = rows[better]
            (x, y) = pixels[better].T
            colours[rows], best[rows] = opaque(image[y, x]), cosines[better]
    return replace(cloud, colours=colours) if colours.any() else cloud


def opaque(values: Array) -> Array:
    """Rows of RGBA from greys, or from rows of RGB."""
    rgba = np.full((len(values), 4), 255, np.uint8)
    rgba[:, :3] = values[:, None] if values.ndim == 1 else values
    return rgba


def _visible(camera: Camera, points: Array) -> tuple[Array, Array, Array]:
    """The rows of the points in view, their pixels, and their cosines to the optical axis."""
    local = poses.transform(poses.invert(camera.base_from_camera), points)
    ranges_m = np.sqrt(np.einsum("ij,ij->i", local, local))
    rows = np.flatnonzero(local[:, 2] > ranges_m * _least_cosine(camera))
    pixels = np.rint(_project(camera, local[rows])).astype(int)
    inside = ((pixels >= 0) & (pixels < (camera.width, camera.height))).all(axis=1)
    rows, pixels = rows[inside], pixels[inside]
    ranges_m = ranges_m[rows]

    across, down = (pixels // max(1, round(SHADOW_RAD * camera.focal_px[0]))).T
    cells = down * (across.max(initial=0) + 1) + across
    nearest_m = np.full(cells.max(initial=0) + 1, np.inf)
    np.minimum.at(nearest_m, cells, ranges_m)
    clear = ranges_m < BEHIND_RATIO * nearest_m[cells] + BEHIND_M
    return rows[clear], pixels[clear], (local[rows, 2] / ranges_m)[clear]


@lru_cache(16)
def _least_cosine(camera: Camera) -> float:
    """Beyond the image's corners, a lens's polynomial may fold points back into view."""
    if camera.model == "panorama":
        return -1.0
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (camera.width, camera.height) - 0.5
    return float(camera.bearings(corners)[:, 2].min())


def _project(camera: Camera, points: Array) -> Array:
    x, y, z = points.T
    if camera.model == "panorama":
        flat = np.c_[np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))]
    elif camera.model == "fisheye":
        angles = np.arctan2(aside := np.hypot(x, y), z)
        radii = angles * np.polyval([*camera.distortion[::-1], 1.0], angles**2)
        flat = points[:, :2] * (radii / np.maximum(aside, 1e-12))[:, None]
    elif len(points) and any(camera.distortion):
        still = np.zeros(3)
        distortion = np.array(camera.distortion)
        flat = cv2.projectPoints(points, still, still, np.eye(3), distortion)[0][:, 0]
    else:
        flat = points[:, :2] / points[:, 2:]
    return np.asarray(flat * camera.focal_px + camera.centre_px)
