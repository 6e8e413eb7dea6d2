"""One office room, toured by a stereo camera as in Moreno et al. 2009, section 7."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.records.events import StereoFrame
from catslam_ros.simulation import props
from catslam_ros.simulation.light import Daylight
from catslam_ros.simulation.office import CEILING_M, wall
from catslam_ros.simulation.scenarios import START_NS, level_mount, pinhole
from catslam_ros.simulation.solids import SHEET, Decor, Material, Site
from catslam_ros.simulation.world import World

LAP_FRAMES = 125
_RATE_HZ = 3
_SIDE_M, _LAP_M = 7.0, 10.0
_BASELINE_M, _FOCAL_PX = 0.119, 507.808


@dataclass(frozen=True, eq=False)
class Tour:
    """A simulated tour of the room, with a stereo camera as the only sensor."""

    camera: StereoCamera
    truth: Pose
    """`world_from_base` at each pair."""
    world: World

    def pairs(self) -> Iterator[StereoFrame]:
        for index, pose in enumerate(self.truth):
            time_s = index / _RATE_HZ
            left = self.world.image(self.camera.left, pose, time_s, 2 * index)
            right = self.world.image(self.camera.right, pose, time_s, 2 * index + 1)
            yield StereoFrame(START_NS + round(time_s * 1e9), left, right)


def office_loop(seed: int = 0, laps: float = 4) -> Tour:
    """A robot drives laps of 10 m, nearly circular and no two alike."""
    turn_rad, sway = _waves(seed, laps)
    radius_m = _LAP_M / math.tau + 0.12 * sway[0]
    x, y = radius_m * np.sin(turn_rad), -radius_m * np.cos(turn_rad)
    yaw_rad = np.arctan2(np.gradient(y), np.gradient(x))
    return _film(seed, (x, y, np.ones_like(x)), (yaw_rad, 0.005 * sway[1], 0.005 * sway[2]))


def hand_held(seed: int = 0, laps: float = 3) -> Tour:
    """The camera is carried round the room, while it rises, sinks, pans, nods and rolls."""
    turn_rad, sway = _waves(seed, laps)
    radius_m = 1.1 + 0.4 * sway[0]
    position = radius_m * np.sin(turn_rad), -radius_m * np.cos(turn_rad), 1.3 + 0.4 * sway[1]
    return _film(seed, position, (turn_rad + 0.5 * sway[2], 0.3 * sway[3], 0.3 * sway[4]))


def _waves(seed: int, laps: float) -> tuple[Array, Array]:
    """The angle round the room at each frame, and five waves that do not repeat with the laps."""
    rng = np.random.default_rng(seed)
    turn_rad = math.tau * np.arange(round(laps * LAP_FRAMES) + 1) / LAP_FRAMES
    rates, phases = rng.uniform(1.2, 2.8, (5, 1)), rng.uniform(0, math.tau, (5, 1))
    return turn_rad, np.sin(rates * turn_rad + phases)


def _film(seed: int, position: tuple[Array, ...], yaw_pitch_roll: tuple[Array, ...]) -> Tour:
    rotations = Rotation.from_euler("ZYX", np.column_stack(yaw_pitch_roll)).as_matrix()
    truth: Pose = poses.compose(rotations, np.column_stack(position))
    left = level_mount(0, 0)
    right = (left[0], -_BASELINE_M, *left[2:])
    camera = StereoCamera(*(pinhole(640, 480, _FOCAL_PX, mount) for mount in (left, right)))
    return Tour(camera, truth, World(_room(Random(seed)), Daylight(seed, 700, 0.4)))


def _room(rng: Random) -> Array:
    """Bookcases line one wall. Another is bare, as the paper's white board is."""
    site = Site()
    site.add(SHEET, (0, 0, 0), (1, 1, 0), props.finish(rng, Material.SLABS, (0.6, 0.8), 1.2))
    ceiling = props.finish(rng, Material.SLABS, (1.5, 1.6), 1.2, Decor.CEILING, (1.8, 1.8))
    site.add(SHEET, (0, 0, CEILING_M), (_SIDE_M + 2, _SIDE_M + 2, 0), ceiling)
    mixed = props.table, props.bookcase, props.crate
    for quarter, furniture in enumerate((mixed, (props.bookcase,) * 3, mixed[::-1], ())):
        side = site.at(0, 0, quarter * math.pi / 2).at(0, -_SIDE_M / 2)
        wall(side, _SIDE_M + 0.2, rng, Decor.OFFICE if furniture else Decor.NONE)
        for x_m, build in zip((-2, 0, 2), furniture, strict=False):
            build(side.at(x_m, 0.3), rng)
    return site.solids()
