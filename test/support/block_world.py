"""A world of upright blocks, a robot that drives along x in it, and the grid that it draws."""

from dataclasses import dataclass, replace

import numpy as np

from catslam_ros.config import MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan, joined
from catslam_ros.mapping.dense_stereo import stereo_cloud
from catslam_ros.mapping.floor_grids import draw_floors
from catslam_ros.odometry.gathering import gather
from catslam_ros.records.events import RectifiedPair
from catslam_ros.records.keyframes import KeyframeCloud
from catslam_ros.sensors.calibration import given_mounts

KEYFRAME_M, SCANS = 0.4, 4


@dataclass(frozen=True)
class Block:
    x: tuple
    y: tuple
    z: tuple = (0, 2.5)
    rise: float = 0.0
    """Of its top and bottom, for each metre of x."""
    glint_deg: float = 0.0
    """Makes it a pane along x, which a laser sees only so near to head-on, and a camera never."""
    is_mirror: bool = False


def post(x, y, side=0.05, top=2.5):
    return Block((x - side / 2, x + side / 2), (y - side / 2, y + side / 2), (0, top))


def hall(x=(-2, 8), y=(-2.5, 2.5), floor_to=None):
    """The walls go on below the floor, which may end."""
    walls = [Block(x, (at - 0.001, at + 0.001), (-3, 2.5)) for at in y]
    walls += [Block((at - 0.001, at + 0.001), y, (-3, 2.5)) for at in x]
    return [*walls, Block(x, y, (2.5, 3)), Block((x[0], floor_to or x[1]), y, (-3, 0))]


def _meet(block, starts, ways):
    """How many times its length each ray goes before it enters the block."""
    low, high = np.float32([block.x, block.y, block.z]).T[..., None]
    starts, ways = starts.copy(), ways.copy()
    starts[2] -= block.rise * (starts[0] - low[0])
    ways[2] -= block.rise * ways[0]
    ways[ways == 0] = 1e-9
    near, far = (low - starts) / ways, (high - starts) / ways
    enters, leaves = np.minimum(near, far).max(axis=0), np.maximum(near, far).min(axis=0)
    return np.where((enters > 0) & (enters <= leaves), enters, np.inf)


def _reach(blocks, starts, ways):
    return np.min([_meet(b, starts, ways) for b in blocks if not b.glint_deg], axis=0)


@dataclass(frozen=True)
class Laser:
    height_m: float = 0.3
    range_m: float = 12.0

    def cloud(self, world, x_m, heading, rng):
        """`world` gives the blocks for the robot's x."""
        xs_m = x_m - np.cos(heading) * KEYFRAME_M * np.arange(SCANS) / SCANS
        at = [poses.from_planar(x, 0, heading) for x in xs_m]
        scans = [self._scan(-n, world(xs_m[n]), pose, rng) for n, pose in enumerate(at)]
        return gather(scans, lambda stamp: at[-stamp], at[0])

    def _scan(self, stamp, blocks, pose, rng):
        angles = np.radians(np.arange(360))
        ways = pose[:3, :3] @ [np.cos(angles), np.sin(angles), 0 * angles]
        starts = np.tile([[pose[0, 3]], [0], [self.height_m]], 360)
        ranges_m = _reach(blocks, starts, ways)
        for pane in (block for block in blocks if block.glint_deg):
            to_m = _meet(pane, starts, ways)
            if len(rows := np.flatnonzero(to_m < ranges_m)) and pane.is_mirror:
                on = starts[:, rows] + to_m[rows] * ways[:, rows]
                ranges_m[rows] = to_m[rows] + _reach(blocks, on, ways[:, rows] * [[1], [-1], [1]])
            rows = rows[abs(ways[0, rows]) < np.sin(np.radians(pane.glint_deg))]
            ranges_m[rows] = to_m[rows]
        ranges_m = np.where(ranges_m < self.range_m, ranges_m + rng.normal(0, 0.01, 360), np.inf)
        mount = 0, 0, self.height_m, 0, 0, 0, 1
        return Scan.from_ranges(stamp, str(self), mount, 0, angles[1], ranges_m, 0.1, self.range_m)


@dataclass(frozen=True)
class Depth:
    height_m: float = 0.6
    dip_deg: float = 10.0
    gloss: float = 0.0
    """The share of the floor, in patches, whose depth is that of its reflection."""
    width_px: int = 200

    def cloud(self, world, x_m, heading, rng):
        blocks, shape = world(x_m), (self.width_px * 3 // 4, self.width_px)
        focal_px, centre_px = np.full(2, 0.71 * shape[1]), (np.array(shape[::-1]) - 1) / 2
        mount = given_mounts([f"c 0 0 {self.height_m} 0 {self.dip_deg} 0"])["c"]
        base_from_camera = poses.from_xyz_quat(mount)
        pose = poses.from_planar(x_m, 0, heading) @ base_from_camera
        pixels = np.mgrid[: shape[1], : shape[0]].T.reshape(-1, 2)
        ways = pose[:3, :3] @ np.c_[(pixels - centre_px) / focal_px, np.ones(len(pixels))].T
        ways = ways.astype("f4", order="C")
        starts = np.tile(pose[:3, 3:].astype("f4"), len(pixels))
        depths_m = _reach(blocks, starts, ways)
        ends = starts + np.minimum(depths_m, 99) * ways
        patches = rng.random((20, 20))[tuple(pixels.T * 16 // shape[1])]
        if len(rows := np.flatnonzero((abs(ends[2]) < 1e-4) & (patches < self.gloss))):
            on = ends[:, rows] + [[0], [0], [1e-3]]
            depths_m[rows] += _reach(blocks, on, ways[:, rows] * [[1], [1], [-1]])
        depths_m = np.minimum(depths_m, 9)
        depths_m += rng.normal(0, 0.003, len(depths_m)) * depths_m**2
        inverse = np.where(depths_m < 8, 1 / depths_m, 0).astype("f4").reshape(shape)
        lens = focal_px, centre_px, 0.05, base_from_camera
        blank = np.zeros(shape, np.uint8)
        return stereo_cloud(RectifiedPair(blank, None, None, *lens, inverse_depth=inverse))


def drive(world, sensors, to_m=6.0, from_m=0.0, seed=0):
    """Each keyframe's pose and cloud. `world` is blocks, or gives them for the robot's x."""
    rng = np.random.default_rng(seed)
    blocks_at = world if callable(world) else lambda _: world
    heading = np.pi * (to_m < from_m)
    xs_m = np.linspace(from_m, to_m, round(abs(to_m - from_m) / KEYFRAME_M) + 1)
    views = [[sensor.cloud(blocks_at, x, heading, rng) for sensor in sensors] for x in xs_m]
    return [(poses.from_planar(x, 0, heading), joined(v)) for x, v in zip(xs_m, views, strict=True)]


def parts_of(*drives):
    """No drive is linked to the one before."""
    rows = [(*view, number > 0) for views in drives for number, view in enumerate(views)]
    return [
        KeyframeCloud(index, index, np.eye(4), pose, is_linked, cloud)
        for index, (pose, cloud, is_linked) in enumerate(rows)
    ]


def grid_of(*drives, max_cells=10**6, map_from_world=None, **settings):
    parts = parts_of(*drives)
    if map_from_world is not None:
        parts = [replace(p, map_from_base=map_from_world @ p.map_from_base) for p in parts]
    return draw_floors(MappingConfig(**settings), max_cells, parts)[0][0]


def cells_in(grid, x, y):
    """Those whose centres are in the box, which may reach beyond the grid."""
    margin = round(20 / grid.cell_m)
    low, high = (np.array([x, y]).T - grid.corner_m) / grid.cell_m - 0.5 + margin
    (left, bottom), (right, top) = np.ceil(low - 1e-6).astype(int), (high + 1e-6).astype(int) + 1
    cells = np.pad(grid.cells, margin, constant_values=-1)[bottom:top, left:right]
    assert cells.size
    return cells


def strays(grid, blocks):
    """How many occupied cells are over 0.25 m from all that stands on the floor."""
    centres = (np.argwhere(grid.cells == 100)[:, ::-1] + 0.5) * grid.cell_m + grid.corner_m
    solid = [np.array([b.x, b.y]).T for b in blocks if b.z[1] > 0 and b.z[0] < 1.8]
    gaps_m = [np.linalg.norm(centres - centres.clip(*corners), axis=1) for corners in solid]
    return int(np.sum(np.min(gaps_m, axis=0) > 0.25))
