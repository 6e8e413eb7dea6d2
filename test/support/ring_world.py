"""A ring of corridors that is symmetric to a laser, and a wheeled robot's view of it."""

import cv2
import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.records.events import Device, Frame, OdometrySample, Sensors
from support.papered_room import blotches

CORNERS = [(0, 0), (5, 0), (5, 3), (0, 3)]
"""Of the centre line. The corridor is 2 m wide."""
LENS = Camera(
    280, 180, "pinhole", (150.0, 150.0), (139.5, 89.5), mount=(0.1, 0, 1, *LOOKING_FORWARD[3:])
)
LASER_MOUNT = (0.0, 0.0, 0.3, 0.0, 0.0, 0.0, 1.0)
BEAMS = np.linspace(-np.pi, np.pi, 360, endpoint=False)
SENSORS = Sensors((LENS,), devices=(Device("laser", "scan", LASER_MOUNT),))
PX_PER_M, HEIGHT_M = 40, 2.4


def rectangle(left, bottom, right, top):
    """Its sides, each as a start and an end in the complex plane."""
    corners = np.array([left, right, right, left]) + 1j * np.array([bottom, bottom, top, top])
    return np.c_[corners, np.roll(corners, -1)]


class RingWorld:
    """The walls, papered with blotches. With `twins`, half a turn changes nothing in an image."""

    def __init__(self, twins=False, has_block=True):
        self._walls = np.vstack([rectangle(-1, -1, 6, 4), rectangle(1, 1, 4, 2)][: 1 + has_block])
        self._strips = np.array([0, 1, 0, 1, 2, 3, 2, 3] if twins else range(8))
        self._paper, self._rng = blotches(1000), np.random.default_rng(0)
        self.boxes = []
        """The centre of each. They are too low for the camera to see."""

    def image(self, x, y, yaw):
        (fx, fy), (cx, cy), heading = LENS.focal_px, LENS.centre_px, np.exp(1j * yaw)
        rays = (1 + 1j * (cx - np.arange(LENS.width)) / fx) * heading
        depths_m, walls, along_m = _cast(complex(x, y) + LENS.mount[0] * heading, rays, self._walls)
        heights_m = LENS.mount[2] - np.outer((np.arange(LENS.height) - cy) / fy, depths_m)
        columns = np.tile(PX_PER_M * along_m + 10, (LENS.height, 1))
        rows = PX_PER_M * (heights_m + 3 * self._strips[walls]) + 10
        seen = cv2.remap(self._paper, columns.astype("f4"), rows.astype("f4"), cv2.INTER_LINEAR)
        seen[(heights_m < 0) | (heights_m > HEIGHT_M)] = 110
        noise = 1.5 * self._rng.standard_normal(seen.shape, np.float32)
        return np.clip(cv2.GaussianBlur(seen, (0, 0), 0.6) + noise, 0, 255).astype(np.uint8)

    def ranges_m(self, x, y, yaw):
        boxes = [rectangle(bx - 0.2, by - 0.2, bx + 0.2, by + 0.2) for bx, by in self.boxes]
        found = _cast(complex(x, y), np.exp(1j * (yaw + BEAMS)), np.vstack([self._walls, *boxes]))
        return found[0] + self._rng.normal(0, 0.005, len(BEAMS))


def _cast(origin, rays, walls):
    """For each ray: how many of its lengths away the nearest wall is, which, and where along it."""
    along, gap = walls[:, 1] - walls[:, 0], walls[:, 0] - origin
    slant = (rays[:, None].conj() * along).imag + 1e-12
    depths, shares = (gap.conj() * along).imag / slant, (gap.conj() * rays[:, None]).imag / slant
    depths[(depths <= 0) | (shares < 0) | (shares > 1)] = np.inf
    nearest, rows = depths.argmin(axis=1), np.arange(len(rays))
    return depths[rows, nearest], nearest, shares[rows, nearest] * np.abs(along[nearest])


class Wheeled:
    """A differential drive whose odometry overstates distance by 2% and veers to the left."""

    def __init__(self, world, start=(0, 0, 0), stamp_ns=10**18):
        self.world, self.stamp_ns = world, stamp_ns
        self.truth, self.odometry = poses.from_planar(*start), np.eye(4)

    def move(self, ahead_m=0.0, turn_rad=0.0, seconds=0.4):
        self.truth = self.truth @ poses.from_planar(ahead_m, 0, turn_rad)
        felt = poses.from_planar(1.02 * ahead_m, 0, 1.01 * turn_rad + 0.004 * ahead_m)
        self.odometry, self.stamp_ns = self.odometry @ felt, self.stamp_ns + round(1e9 * seconds)

    def steer(self, believed, goal):
        """One move towards a goal, from where it believes that it is. False once it is there."""
        ahead_m, left_m = (poses.invert(believed) @ [*goal, 0, 1])[:2]
        bearing_rad, range_m = np.arctan2(left_m, ahead_m), np.hypot(ahead_m, left_m)
        if range_m < 0.15:
            return False
        self.move(min(range_m, 0.3) * (abs(bearing_rad) < 0.3), np.clip(bearing_rad, -0.3, 0.3))
        return True

    def events(self):
        """What its sensors measure now."""
        place, stamp_ns = poses.to_planar(self.truth), self.stamp_ns
        beams = BEAMS[0], BEAMS[1] - BEAMS[0], self.world.ranges_m(*place)
        yield OdometrySample(stamp_ns, tuple(poses.to_xyz_quat(self.odometry).tolist()))
        yield Scan.from_ranges(stamp_ns, "scan", LASER_MOUNT, *beams)
        yield Frame(stamp_ns, (self.world.image(*place),))

    def error(self, map_from_base):
        """In metres and in radians. The first drive starts at the origin, so that is the map's."""
        gap = poses.invert(self.truth) @ map_from_base
        return poses.distance_m(gap), poses.angle_rad(gap)
