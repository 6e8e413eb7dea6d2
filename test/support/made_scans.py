"""Floor plans of line segments, and a robot that drives through them with lasers and wheels."""

from dataclasses import dataclass, field

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.scans import PlanarScan
from catslam_ros.odometry.gathering import gather
from catslam_ros.records.events import Device, OdometrySample, Sensors

TICK_S = 0.02


def outline(*corners):
    """The sides of a polygon, each as a start and an end in the complex plane."""
    corners = np.array([complex(*corner) for corner in corners])
    return np.column_stack([corners, np.roll(corners, 1)])


def boxes(*areas):
    return np.vstack([outline((a, b), (c, b), (c, d), (a, d)) for a, b, c, d in areas])


ROOM = outline((-4, -3), (6, -3), (6, 1), (3, 1), (3, 4), (-2, 4), (-4, 2))
CORRIDOR = boxes((-99, -1, 99, 1.2))
RING = boxes((-1.5, -1.5, 13.5, 7.5), (1.5, 1.5, 10.5, 4.5))
"""Half a turn about (6, 3) leaves it unchanged."""
FLAT = np.vstack([
    RING,
    boxes((3, -1.5, 4.2, -0.9), (7, 1.0, 7.4, 1.5), (12.7, 2, 13.5, 2.9), (9, 6.7, 11, 7.5)),
    boxes((4, 4.5, 4.8, 5.2), (-1.5, 3, -0.7, 4.6), (9.5, -1.5, 9.9, -0.7), (0.5, 6.9, 0.9, 7.5)),
])  # fmt: skip
"""The ring, with furniture that tells its places apart."""
LAP = [(12, 0), (12, 6), (0, 6), (0, 0)]


@dataclass(frozen=True)
class Laser:
    """A level line scanner."""

    name: str = "scan"
    at: tuple = (0.0, 0.0, 0.0)
    view_deg: float = 360
    ticks: int = 5
    """Its period."""
    delay_ticks: int = 0
    sweep: float = 0.0
    """The share of the period that its messages say that a scan takes."""
    order: int = 1
    """How the beams are truly taken: as stated, reversed, or at once."""
    is_upside_down: bool = False
    range_m: float = 12.0

    @property
    def mount(self):
        pose = poses.from_planar(*self.at) @ poses.from_motion(
            [0, 0, 0.3, np.pi * self.is_upside_down, 0, 0]
        )
        return tuple(poses.to_xyz_quat(pose).tolist())

    def scan(self, walls, pose_at, time_s, rng):
        """`pose_at` gives x, y and yaw at any times."""
        count = round(self.view_deg)
        angles = np.radians(np.arange(count) - self.view_deg / 2)
        beam_s = self.sweep * self.ticks * TICK_S / count
        x, y, yaw = pose_at(
            time_s + beam_s * np.arange(count)[:: self.order or 1] * abs(self.order)
        )
        origins = x + 1j * y + np.exp(1j * yaw) * complex(*self.at[:2])
        rays = np.exp(1j * (yaw + self.at[2] + angles * (-1 if self.is_upside_down else 1)))
        start, end = (walls.T[:, :, None] - origins) / rays
        with np.errstate(all="ignore"):
            ranges = start.real - start.imag * (end - start).real / (end - start).imag
        ranges = np.where((start.imag * end.imag <= 0) & (ranges > 0), ranges, np.inf).min(axis=0)
        ranges += rng.normal(0, 0.01, count)
        layout = angles[0], np.radians(1), ranges, 0.1, self.range_m, (), beam_s
        return Scan.from_ranges(round(1e9 * time_s), self.name, self.mount, *layout)


def cloud_at(walls, pose, seed=0, laser=None):
    """A keyframe's cloud, of one scan from x, y and yaw."""
    scan = (laser or Laser()).scan(walls, lambda _: pose, 0, np.random.default_rng(seed))
    return gather([scan], lambda _: np.eye(4), np.eye(4))


def view_at(walls, pose, seed=0):
    return PlanarScan.of(cloud_at(walls, pose, seed))


@dataclass
class Drive:
    """It turns on the spot, drives to the next stop, and so on. Wheels start at their origin."""

    walls: np.ndarray
    start: tuple = (0.0, 0.0, 0.0)
    lasers: tuple = (Laser(),)
    has_wheels: bool = True
    veer_deg_m: float = 0.0
    turn_scale: float = 1.0
    seed: int = 0
    _rows: list = field(default_factory=list)
    """Of time, x, y, yaw, and whether the wheels felt the way there."""

    def __post_init__(self):
        self._rows = [(1.0, *self.start, True)]
        self.wait(0.3)

    @property
    def sensors(self):
        return Sensors((), None, tuple(Device("laser", k.name, k.mount) for k in self.lasers))

    @property
    def end_s(self):
        return self._rows[-1][0]

    def wait(self, seconds):
        self._rows.append((self.end_s + seconds, *self._rows[-1][1:4], True))
        return self

    def go(self, *stops, speed_m_s=1.0, turn_rad_s=1.0, backs_up=False):
        for stop in stops:
            time_s, x, y, yaw, _ = self._rows[-1]
            step = complex(*stop) - complex(x, y)
            turn = np.angle(step * np.exp(-1j * (yaw + np.pi * backs_up)))
            time_s += abs(turn) / turn_rad_s + 1e-6
            self._rows.append((time_s, x, y, yaw + turn, True))
            self._rows.append((time_s + abs(step) / speed_m_s, *stop, yaw + turn, True))
        return self

    def carry(self, x, y, yaw):
        """Between two ticks."""
        self.wait((TICK_S / 2 - self.end_s) % TICK_S)
        self._rows.append((self.end_s + 1e-6, x, y, yaw, False))
        return self

    def pose_at(self, time_s):
        times_s, *columns, _ = np.array(self._rows).T
        return tuple(np.interp(time_s, times_s, column) for column in columns)

    def truth(self, stamp_ns):
        return poses.from_planar(*self.pose_at(stamp_ns / 1e9))

    def events(self, moving=lambda _: ()):
        """`moving` gives the areas of further boxes at a time."""
        rng = np.random.default_rng(self.seed)
        carried_s = np.array([row[0] for row in self._rows if not row[-1]])
        wheels, last = se2.IDENTITY, self.start
        for tick in range(round(1 / TICK_S), int(self.end_s / TICK_S)):
            time_s = tick * TICK_S
            ahead_m, left_m, turn = se2.between(last, last := self.pose_at(time_s))
            if not ((carried_s < time_s) & (carried_s > time_s - TICK_S)).any():
                turn = self.turn_scale * turn + np.radians(self.veer_deg_m) * ahead_m
                wheels = se2.compose(wheels, (ahead_m, left_m, turn))
            if self.has_wheels:
                yield sample(round(1e9 * time_s), wheels)
            for laser in self.lasers:
                if (tick - laser.delay_ticks) % laser.ticks == 0:
                    areas = moving(time_s)
                    walls = np.vstack([self.walls, boxes(*areas)]) if areas else self.walls
                    yield laser.scan(walls, self.pose_at, time_s, rng)


def sample(stamp_ns, pose):
    return OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(poses.from_planar(*pose)).tolist()))
