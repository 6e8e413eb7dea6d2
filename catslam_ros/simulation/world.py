"""A world of solids under a moving sun, as cameras and range finders see it."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numba
import numpy as np

from catslam_ros.arrays import Array, Image, Pose
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera
from catslam_ros.runtime.kernels import njit
from catslam_ros.simulation import night, raycast, textures
from catslam_ros.simulation.light import Daylight, shadow_bands
from catslam_ros.simulation.shading import shade

_SUBPIXELS = np.array([[-1, -3], [3, -1], [1, 3], [-3, 1]], np.float32) / 7
"""Where a pixel on an outline is sampled again: a rotated grid, in pixels."""
_NOISE = 1.5
"""The sensor's standard deviation at mid-grey, in grey levels."""


@dataclass(frozen=True, eq=False)
class World:
    """A simulated scene that renders images and ranges."""

    solids: Array
    """Records of type `solids.SOLID`. The first is the ground."""
    daylight: Daylight

    def ranges_m(self, world_from_sensor: Pose, rays: Array, time_s: float) -> Array:
        """The distance along each unit ray of the sensor's frame; infinite if it meets nothing."""
        origin = world_from_sensor[:3, 3].astype(float)
        turned = np.ascontiguousarray(rays @ world_from_sensor[:3, :3].T, np.float32)
        sectors = raycast.sort_into_sectors(self.solids, origin, time_s)
        ranges_m, faces = raycast.trace(self.solids, *sectors, origin, turned)
        return np.where(faces < 0, np.inf, ranges_m)

    def image(self, camera: Camera, world_from_base: Pose, time_s: float, noise_seed: int) -> Image:
        world_from_camera = world_from_base @ camera.base_from_camera
        origin = world_from_camera[:3, 3].copy()
        light = self.daylight.at(time_s)
        sectors = raycast.sort_into_sectors(self.solids, origin, time_s)
        bearings, spreads_rad = _pixel_rays(camera)
        rays = cv2.transform(bearings, np.asarray(world_from_camera[:3, :3], float))
        ranges_m, faces = raycast.trace(self.solids, *sectors, origin, rays.reshape(-1, 3))
        values = shade(
            self.solids, textures.atlas().ravel(), textures.fittings(),
            origin, rays.reshape(-1, 3), spreads_rad, ranges_m, faces,
            light.sun, light.ambient, light.band_axis, shadow_bands(),
            light.darkness, night.lamps(self.solids, origin, light.darkness),
        )  # fmt: skip

        # Textures are filtered already, so only outlines need more than one ray.
        outline, extra = _outline_rays(faces.reshape(rays.shape[:2]), rays)
        _, extra_faces = raycast.trace(self.solids, *sectors, origin, extra.reshape(-1, 3))
        values[outline] = _blend(values, faces, camera.width, outline, extra_faces)

        if light.darkness:
            picture = values.reshape(rays.shape[:2])
            values = night.blurred(picture, 1 / camera.focal_px[0], light.darkness).ravel()
        noise = _NOISE * (1 + light.darkness * (night.NOISE_GAIN - 1))
        response = 255 * (np.arange(2048) * (light.exposure / 4 / 255)) ** light.gamma
        return np.asarray(_expose(values, response, noise, noise_seed).reshape(rays.shape[:2]))


@lru_cache(maxsize=16)
def _pixel_rays(camera: Camera) -> tuple[Array, Array]:
    """Each pixel's ray, and the angle that the pixel spans."""
    if not camera.calibrated:
        raise CatslamError("cannot render an uncalibrated camera; give it a model and a focal_px")
    rows, columns = np.mgrid[: camera.height, : camera.width]
    rays = camera.bearings(np.column_stack([columns.ravel(), rows.ravel()]))
    rays = rays.reshape(camera.height, camera.width, 3)
    down, right = (np.linalg.norm(step, axis=2) for step in np.gradient(rays, axis=(0, 1)))
    return rays.astype(np.float32), np.maximum(down, right).astype(np.float32).ravel()


@njit((numba.i4[:, ::1], numba.f4[:, :, ::1]), cache=True, error_model="numpy")
def _outline_rays(faces: Array, rays: Array) -> tuple[Array, Array]:
    """The pixels that border on another face, and four rays within each."""
    height, width = faces.shape
    outline = np.empty(faces.size, np.int64)
    count = 0
    for y in range(height):
        above, row, below = faces[max(y - 1, 0)], faces[y], faces[min(y + 1, height - 1)]
        for x in range(width):
            face, left, right = row[x], row[max(x - 1, 0)], row[min(x + 1, width - 1)]
            if (face ^ above[x]) | (face ^ below[x]) | (face ^ left) | (face ^ right):
                outline[count] = y * width + x
                count += 1
    extra = np.empty((count, len(_SUBPIXELS), 3), np.float32)
    for index in range(count):
        y, x = divmod(outline[index], width)
        left, top = min(x, width - 2), min(y, height - 2)
        for axis in range(3):
            right = rays[y, left + 1, axis] - rays[y, left, axis]
            down = rays[top + 1, x, axis] - rays[top, x, axis]
            for sample in range(len(_SUBPIXELS)):
                shift = _SUBPIXELS[sample, 0] * right + _SUBPIXELS[sample, 1] * down
                extra[index, sample, axis] = rays[y, x, axis] + shift
    return outline[:count], extra


@njit((numba.f4[::1], numba.i4[::1], numba.i8, numba.i8[::1], numba.i4[::1]), cache=True)
def _blend(values: Array, faces: Array, width: int, outline: Array, extra_faces: Array) -> Array:
    """Average each outline pixel's rays, each as bright as a neighbour that shows its face."""
    means = np.zeros(len(outline), np.float32)
    rays = len(_SUBPIXELS)
    for ray, face in enumerate(extra_faces):
        source = pixel = outline[ray // rays]
        for step in (width, -width, 1, -1, 0):
            other = min(max(pixel + step, 0), len(faces) - 1)
            source = other if faces[other] == face else source
        means[ray // rays] += values[source] / rays
    return means


@njit((numba.f4[::1], numba.f8[::1], numba.f8, numba.i8), cache=True, fastmath=True)
def _expose(values: Array, response: Array, noise: float, seed: int) -> Image:
    """Apply the sensor's response, tabulated at quarter levels, and add its noise."""
    pixels = np.empty(len(values), np.uint8)
    for index in range(len(values)):
        grey = response[min(max(int(values[index] * 4 + 0.5), 0), len(response) - 1)]
        # SplitMix64. The sum of four of its bytes is near enough normal, of deviation 147.8.
        bits = np.uint64((seed << 24) + index) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        draw = np.int64((bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)) >> 32
        total = (draw & 255) + (draw >> 8 & 255) + (draw >> 16 & 255) + (draw >> 24 & 255)
        grey += (total - 510) * (noise / 147.8) * (0.6 + grey * (0.4 / 128))
        pixels[index] = min(max(int(grey + 0.5), 0), 255)
    return pixels
