from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.block_world import Block, Depth, Laser, cells_in, drive, grid_of, hall, parts_of

from catslam_ros.config import MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.mapping.floor_grids import FloorGrids, draw_floors
from catslam_ros.mapping.storeys import floor_heights
from catslam_ros.records.grids import FREE, OCCUPIED


def drawn(grids, parts):
    """Move to these keyframes' poses. Returns how many keyframes that draws."""
    grids.move(np.array([p.index for p in parts]), np.array([p.map_from_base for p in parts]))
    return sum(1 for _ in iter(grids.builder.draw_next, False))


def assert_same(grid, other):
    assert grid.corner_m == pytest.approx(other.corner_m)
    np.testing.assert_array_equal(grid.cells, other.cells)


def shifted(parts, x_m=0, y_m=0, z_m=0):
    shift = poses.compose(np.eye(3), [x_m, y_m, z_m])
    return [replace(part, map_from_base=shift @ part.map_from_base) for part in parts]


def test_a_grid_drawn_as_the_robot_drives_is_the_one_that_is_exported():
    def world(x_m):
        person = Block((x_m + 1, x_m + 1.3), (-0.2, 0.2), (0, 1.7))
        return [*hall(), person, Block((1, 4), (1, 1.01), glint_deg=3, is_mirror=True)]

    parts = parts_of(drive(world, [Laser(), Depth()]))
    grids = FloorGrids(MappingConfig(), 10**6)
    for count, part in enumerate(parts, 1):
        grids.add(part)
        drawn(grids, parts[:count])
    assert_same(grids.grid(), draw_floors(MappingConfig(), 10**6, parts)[0][0])


@pytest.mark.parametrize("seed", range(3))
def test_after_any_changes_it_is_as_if_drawn_afresh(seed):
    rng = np.random.default_rng(seed)
    parts = parts_of(drive([*hall(), Block((3, 4), (1, 2))], [Laser()]))
    grids = FloorGrids(MappingConfig(), 10**6)
    for row in rng.permutation(len(parts)):
        grids.add(parts[row])
    for _ in range(4):
        first = rng.integers(len(parts))
        parts[first:] = shifted(parts[first:], *rng.choice([-9, -0.3, 0.3], 2))
        shown = parts[: rng.integers(8, len(parts) + 1)]
        drawn(grids, shown)
        assert_same(grids.grid(), draw_floors(MappingConfig(), 10**6, shown)[0][0])


def test_a_change_redraws_only_the_keyframes_around_it():
    views = drive(hall(), [Laser()])
    parts = parts_of(views, views)
    parts[len(views) :] = shifted(parts[len(views) :], 50)
    grids = FloorGrids(MappingConfig(), 10**6)
    for part in parts:
        grids.add(part)
    assert drawn(grids, parts[:-1]) == len(parts) - 1
    assert drawn(grids, shifted(parts, 0.01)) == 1
    assert drawn(grids, parts[:-1] + shifted(parts[-1:], 0, 0.3)) == len(views)


@pytest.mark.parametrize("storey_m", [2.4, 3.0, -3.5, 6.0])
def test_each_floor_has_a_grid_and_the_robots_is_shown(storey_m):
    crate = Block((2.05, 3), (1.05, 2))
    below, above = drive([*hall(), crate], [Laser()]), drive(hall(), [Laser()], 0, 6)
    lift = [(poses.compose(np.eye(3), [6, 0, z]), above[0][1]) for z in np.linspace(0, storey_m, 9)]
    parts = parts_of(below + lift + above)
    parts[-len(above) :] = shifted(parts[-len(above) :], z_m=storey_m)
    floors = draw_floors(MappingConfig(), 10**6, parts)
    assert list(floors) == [0, np.sign(storey_m)]
    face = (2.2, 2.8), (1.05, 1.05)
    assert [set(cells_in(grid, *face).flat) for grid, _ in floors.values()] == [{OCCUPIED}, {FREE}]

    grids = FloorGrids(MappingConfig(), 10**6)
    for part in parts:
        grids.add(part)
    drawn(grids, parts)
    for z_m, (grid, _) in zip((storey_m, 0), [*floors.values()][::-1], strict=True):
        grids.show(grids.floor_at(np.array([1, 0, z_m])))
        grids.builder.draw_all()
        assert_same(grids.grid(), grid)


def ring(laps, radius_m, climb_m):
    turns = np.linspace(0, laps, int(laps * radius_m * 12))
    return np.c_[
        radius_m * np.c_[np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], climb_m * turns
    ]


def test_a_hill_and_a_drift_in_height_are_one_floor_and_a_spiral_ramp_is_several():
    assert len(floor_heights(ring(0.8, 40, 30))) == 1
    assert len(floor_heights(ring(1.2, 60, 4))) == 1
    heights_m = floor_heights(ring(3, 10, 3))
    assert len(heights_m) >= 3
    assert np.diff(heights_m).min() > 2


def test_a_map_that_is_not_upright_is_turned_level():
    views = drive([*hall(), Block((3, 4), (0.5, 1), (0, 0.5))], [Depth()], 3)
    tilt = poses.compose(Rotation.from_euler("y", 1.2).as_matrix(), np.zeros(3))
    upright, tilted = grid_of(views), grid_of(views, map_from_world=tilt)
    assert tilted.level_from_map @ tilt == pytest.approx(np.eye(4), abs=0.01)
    assert np.mean(cells_in(tilted, (0, 7), (-3, 3)) == cells_in(upright, (0, 7), (-3, 3))) > 0.97
