"""A spinning lidar in the simulator's worlds, and in tunnels, fields and halls made of boxes."""

from dataclasses import dataclass, replace

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.records.events import Device, OdometrySample, Sensors
from catslam_ros.simulation.drive import Drive
from catslam_ros.simulation.light import Daylight
from catslam_ros.simulation.scenarios import START_NS
from catslam_ros.simulation.solids import BOX, SHEET, Finish, Material, Site
from catslam_ros.simulation.world import World

SLICES = 12
"""A sweep is cast from so many poses."""


@dataclass(frozen=True)
class Lidar:
    """By default a VLP-16 at a third of its resolution, whose stamp is at the sweep's start."""

    name: str = "lidar"
    mount: tuple = (0.1, 0.0, 0.9, 0.0, 0.0, 0.0, 1.0)
    elevations_deg: tuple = tuple(range(-15, 16, 2))
    columns: int = 600
    rate_hz: float = 10.0
    span_s: tuple = (0.0, 0.1)
    range_m: float = 100.0
    noise_m: float = 0.02

    def scan(self, drive, stamp_ns):
        azimuths, elevations = np.meshgrid(
            np.arange(self.columns) * -2 * np.pi / self.columns,
            np.radians(self.elevations_deg),
            indexing="ij",
        )
        flat = np.cos(elevations) * np.exp(1j * azimuths)
        rays = np.stack([flat.real, flat.imag, np.sin(elevations)], -1).reshape(SLICES, -1, 3)
        times_s = np.linspace(*self.span_s, SLICES)
        stations = drive.truth_at(stamp_ns + np.rint(1e9 * times_s).astype("i8"))
        stations = stations @ poses.from_xyz_quat(self.mount)
        now_s = (stamp_ns - drive.stamps_ns[0]) / 1e9
        pairs = zip(stations, rays, strict=True)
        ranges_m = np.array([drive.world.ranges_m(*pair, now_s) for pair in pairs])
        rng = np.random.default_rng([drive.noise_seed, stamp_ns])
        ranges_m += rng.normal(0, self.noise_m, ranges_m.shape)
        seen = ranges_m < self.range_m
        points = np.float32(rays[seen] * ranges_m[seen, None])
        times_s = np.float32(times_s[seen.nonzero()[0]] if np.ptp(times_s) else [])
        return Scan(stamp_ns, self.name, self.mount, points, times_s=times_s)


def sensors_of(*lidars):
    return Sensors((), None, tuple(Device("laser", each.name, each.mount) for each in lidars))


def events(drive, *lidars, has_wheels=False):
    """In order of stamps."""
    jobs = [(ns, 0, None) for ns in drive.ticks_ns(20).tolist() if has_wheels]
    for number, lidar in enumerate(lidars, 1):
        jobs += [(ns, number, lidar) for ns in drive.ticks_ns(lidar.rate_hz)[1:-3].tolist()]
    wheels = replace(drive, truth=drive.odometry)
    for stamp_ns, _, lidar in sorted(jobs):
        if lidar:
            yield lidar.scan(drive, stamp_ns)
        else:
            pose = wheels.truth_at(np.array(stamp_ns))
            yield OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(pose).tolist()))


def part_of(drive, start_s, end_s):
    rows = slice(
        *np.searchsorted(drive.stamps_ns - drive.stamps_ns[0], [1e9 * start_s, 1e9 * end_s])
    )
    return replace(
        drive, **{name: getattr(drive, name)[rows] for name in ("stamps_ns", "truth", "odometry")}
    )


def world_of(*boxes):
    """Level ground, and boxes given by their least x, y and z and their greatest."""
    site = Site()
    finish = Finish(Material.PLASTER, 1.0)
    site.add(SHEET, (0, 0, 0), (1, 1, 0), finish)
    for low, high in np.reshape(boxes, (-1, 2, 3)):
        site.add(BOX, (*(low + high)[:2] / 2, low[2]), tuple(high - low), finish)
    return World(site.solids(), Daylight(0, 1e6, 0.5))


def tunnel(width_m=6.0, height_m=4.0, *boxes):
    side_m = width_m / 2
    return world_of(
        (-300, side_m, 0, 300, side_m + 1, height_m),
        (-300, -side_m - 1, 0, 300, -side_m, height_m),
        (-300, -side_m, height_m, 300, side_m, height_m + 1),
        *boxes,
    )


def drive_along(world, motions, period_s=0.1, wheels_scale=1.0, seed=0):
    """Through poses that are rows of a position and a rotation vector."""
    truth = poses.from_motion(np.array(motions, float))
    odometry = poses.invert(truth[0]) @ truth
    odometry[:, :2, 3] *= wheels_scale
    stamps_ns = START_NS + np.rint(np.arange(len(truth)) * period_s * 1e9).astype("i8")
    return Drive((), stamps_ns, truth, odometry, world, seed)


def straight(world, speed_m_s, seconds, **more):
    """It weaves a little."""
    times_s = np.arange(0, seconds, 0.1)
    zero = 0 * times_s
    weave = 0.2 * np.sin(times_s), zero, zero, zero, 0.2 * np.cos(times_s) / max(speed_m_s, 1)
    return drive_along(world, np.column_stack([speed_m_s * times_s, *weave]), **more)


def hand_held(drive, size=1.0, seed=0):
    """The same route, with a walker's sway and glances of up to about 2 rad/s."""
    drive = drive.resampled(40)
    times_s = (drive.stamps_ns - drive.stamps_ns[0])[:, None] / 1e9
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 6))
    slow = [0.05, 0.1, 0.1, 0.15, 0.25, 0.7] * np.sin(times_s * [1, 2, 1, 1.3, 1.7, 2] + phases[0])
    steps = [0.01, 0.02, 0.03, 0.03, 0.03, 0.04] * np.sin(times_s * 11 + phases[1])
    return replace(drive, truth=drive.truth @ poses.from_motion(size * (slow + steps)))


def building(walls, floors=1):
    """A floor plan of `made_scans`, with each floor 3 m above the last."""
    low = np.minimum(walls.real[:, 0], walls.real[:, 1]), np.minimum(*walls.imag.T)
    high = np.maximum(walls.real[:, 0], walls.real[:, 1]), np.maximum(*walls.imag.T)
    sides = np.column_stack([*low, 0 * low[0], *high, 0 * low[0] + 3 * floors])
    sides += [-0.01, -0.01, 0, 0.01, 0.01, 0]
    slabs = [(-50, -50, 3 * n + 2.6, 50, 50, 3 * n + 3) for n in range(floors)]
    return world_of(*sides, *slabs)


def indoors(route, seed=0):
    """The path of a `made_scans.Drive`, in a building of its walls."""
    x, y, yaw = route.pose_at(np.arange(1, route.end_s + 0.4, 0.1))
    motions = np.column_stack([x, y, 0 * x, 0 * x, 0 * x, yaw])
    return drive_along(building(route.walls), motions, seed=seed)
