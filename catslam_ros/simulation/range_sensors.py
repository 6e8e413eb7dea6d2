"""Simulated line lasers, and a depth camera that measures by disparity, as a RealSense does."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.simulation.world import World

NEAREST_M, FARTHEST_M = 0.25, 6.0
INVERSE_DEPTH_SIGMA = 0.003
"""In 1/m, so the error is 12 mm at 2 m and 48 mm at 4 m."""
_BLOCK_PX = 6
"""The noise is correlated over a matcher's block."""
_OUTLINE_SHARE = 0.1
"""A jump in depth by this share, or so steep a surface, leaves a hole."""
_BLOTCH_PX, _BLOTCH_SIGMAS = 24, 1.7
"""Holes that come and go, as on dark or shiny things, cover about 2% of the image."""


def depth_image(
    world: World, camera: Camera, world_from_base: Pose, time_s: float, seed: int
) -> Array:
    """Float32 metres along the optical axis, in whole millimetres. Zero is no return."""
    rng = np.random.default_rng(seed)
    rays = _rays(camera)
    shape = camera.height, camera.width
    ranges_m = world.ranges_m(world_from_base @ camera.base_from_camera, rays, time_s)
    inverse = (1 / (ranges_m * rays[:, 2])).astype(np.float32).reshape(shape)
    jumps = cv2.morphologyEx(inverse, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    known = (jumps < _OUTLINE_SHARE * inverse) & (_noise(rng, shape, _BLOTCH_PX) < _BLOTCH_SIGMAS)
    inverse += INVERSE_DEPTH_SIGMA * _noise(rng, shape, _BLOCK_PX)
    known &= (inverse > 1 / FARTHEST_M) & (inverse < 1 / NEAREST_M)
    depths_m = np.divide(1, inverse, out=np.zeros_like(inverse), where=known)
    return np.asarray(np.rint(1000 * depths_m) * np.float32(1e-3))


def _noise(rng: np.random.Generator, shape: tuple[int, int], width_px: int) -> Array:
    coarse = rng.standard_normal((shape[0] // width_px + 1, shape[1] // width_px + 1), np.float32)
    return cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC)


@lru_cache(maxsize=4)
def _rays(camera: Camera) -> Array:
    rows, columns = np.mgrid[: camera.height, : camera.width]
    return camera.bearings(np.column_stack([columns.ravel(), rows.ravel()])).astype(np.float32)


@dataclass(frozen=True)
class Laser:
    """A simulated line laser. Its beams fan out in its x-y plane, as in sensor_msgs/LaserScan."""

    name: str
    mount: tuple[float, ...]
    """`base_from_sensor` as x, y, z, qx, qy, qz, qw."""
    angle_min_rad: float
    angle_increment_rad: float
    beams: int
    rate_hz: float
    range_max_m: float
    noise_m: float


def _side_laser(name: str, mount: tuple[float, ...]) -> Laser:
    return Laser(name, mount, -np.pi / 4, np.pi / 360, 181, 75.0, range_max_m=50.0, noise_m=0.015)


SEGWAY_LASERS = (
    _side_laser("laser_left", (-0.03, 0.27, 0.495, 0.5, 0.5, 0.5, 0.5)),
    _side_laser("laser_right", (-0.03, -0.27, 0.495, 0.5, -0.5, -0.5, 0.5)),
)
"""As on the New College Segway, each sweeps a quarter turn of a vertical plane, to one side."""


def scan(
    world: World, laser: Laser, world_from_base: Pose, time_s: float, stamp_ns: int, noise_seed: int
) -> Scan:
    """One sweep, taken in an instant at `time_s` on the world's clock. It has no reflectance."""
    angles_rad = laser.angle_min_rad + laser.angle_increment_rad * np.arange(laser.beams)
    rays = np.column_stack([np.cos(angles_rad), np.sin(angles_rad), np.zeros(laser.beams)])
    ranges_m = world.ranges_m(world_from_base @ poses.from_xyz_quat(laser.mount), rays, time_s)
    ranges_m = ranges_m + np.random.default_rng(noise_seed).normal(0, laser.noise_m, laser.beams)
    beams = laser.angle_min_rad, laser.angle_increment_rad, ranges_m
    return Scan.from_ranges(stamp_ns, laser.name, laser.mount, *beams, 0.0, laser.range_max_m)
