"""Line-scanning lasers."""

from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.simulation.world import World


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
    return Scan.from_ranges(
        stamp_ns,
        laser.name,
        laser.mount,
        laser.angle_min_rad,
        laser.angle_increment_rad,
        ranges_m,
        range_max_m=laser.range_max_m,
    )
