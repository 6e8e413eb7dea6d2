import numpy as np
import pytest
from support import block_world
from support.block_world import Block, Depth, Laser, drive, hall
from support.made_clouds import WALL_M, box, cell_at, cloud_of, corridor

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.gathering import gather
from catslam_ros.records.grids import FREE, OCCUPIED, UNKNOWN
from catslam_ros.simulation.range_sensors import SEGWAY_LASERS


def grid_of(*clouds, pose=None):
    return block_world.grid_of([(np.eye(4) if pose is None else pose, cloud) for cloud in clouds])


def test_a_planar_laser_frees_the_way_to_a_wall():
    cloud = cloud_of(box(4.05, (-2, 2), 0.5))
    grid = grid_of(cloud, pose=poses.from_planar(-50, 20, np.pi / 2))
    assert [cell_at(grid, -50, y_m) for y_m in (22, 24.05, 25)] == [FREE, OCCUPIED, UNKNOWN]


def test_vertical_lasers_free_both_sides_and_the_strip_between_them():
    angles = np.radians(np.arange(-45, 45.1, 0.5))
    ranges_m = np.minimum(
        (WALL_M - 0.27) / np.cos(angles), 0.495 / np.maximum(-np.sin(angles), 1e-9)
    )
    scans = []
    for laser in SEGWAY_LASERS:
        upright = poses.from_xyz_quat(laser.mount)[2, 1] > 0
        beams = angles[0], angles[1] - angles[0], ranges_m if upright else ranges_m[::-1]
        scans += [Scan.from_ranges(cm, laser.name, laser.mount, *beams) for cm in range(0, 101, 5)]
    grid = grid_of(gather(scans, lambda cm: poses.from_planar(cm / 100, 0, 0), np.eye(4)))
    assert {cell_at(grid, 0.5, y_m) for y_m in np.arange(-2.85, 2.9, 0.1)} == {FREE}
    assert cell_at(grid, 0.5, WALL_M) == cell_at(grid, 0.5, -WALL_M) == OCCUPIED


def test_a_low_box_blocks_and_a_high_beam_does_not():
    things = [box((-0.5, 0), 1.05, (0.2, 0.4)), box((-0.5, 0), -1.05, 2.5)]
    grid = grid_of(cloud_of(np.vstack([corridor().points, *things])))
    assert (cell_at(grid, -0.25, 1.05), cell_at(grid, -0.25, -1.05)) == (OCCUPIED, FREE)


def test_no_free_space_leaks_through_a_thinned_fence():
    fence = box(4.05, (-3, 3), 0.6)[::6]
    grid = grid_of(
        cloud_of(np.vstack([box((1, 3.5), (-2, 2), 0), fence, box(9, (-2, 2), 0)]), (0, 0, 1.7))
    )
    assert cell_at(grid, 3, 0) == FREE
    assert FREE not in {cell_at(grid, 6, y_m) for y_m in np.arange(-1, 1, 0.1)}


def test_a_passer_by_is_cleared():
    wall, person = cloud_of(box(4.05, (-2, 2), 0.5)), cloud_of(box(2.05, (-0.2, 0.2), 0.5))
    assert cell_at(grid_of(person, wall), 2.05, 0.05) == OCCUPIED
    assert cell_at(grid_of(person, *[wall] * 5), 2.05, 0.05) == FREE


def test_a_large_map_coarsens_and_keeps_its_walls_in_place():
    wall = cloud_of(box(20.05, (-2, 2), 0.5))
    views = [(poses.from_planar(x_m, 7, 0), wall) for x_m in (0, -300, 4000)]
    grid = block_world.grid_of(views, max_cells=300_000)
    assert grid.cells.size <= 300_000
    assert {cell_at(grid, x_m + 20.05, 7) for x_m in (0, -300, 4000)} == {OCCUPIED}


@pytest.mark.parametrize("sensor", [Laser(), Depth()], ids=["laser", "depth"])
def test_a_few_keyframes_clear_what_has_gone_and_add_what_has_come(sensor):
    worlds = hall(), [*hall(), Block((2.05, 2.4), (-0.2, 0.2), (0, 0.5))]
    empty, boxed = (drive(world, [sensor], to_m=0)[0][1] for world in worlds)
    assert cell_at(grid_of(*[boxed] * 50, *[empty] * 3), 2.05, 0.05) == OCCUPIED
    assert cell_at(grid_of(*[boxed] * 50, *[empty] * 4), 2.05, 0.05) == FREE
    assert cell_at(grid_of(*[empty] * 50, *[boxed] * 3), 2.05, 0.05) == OCCUPIED


def test_a_low_box_is_not_cleared_by_rays_that_pass_over_it():
    near = cloud_of(np.vstack([box((0.5, 2), (-1, 1), 0), box(2.05, (-0.2, 0.2), 0.3)]), (0, 0, 1))
    beyond = cloud_of(box((4, 6), (-1, 1), 0), (0, 0, 1))
    assert cell_at(grid_of(*[near] * 10, *[beyond] * 10), 2.05, 0.05) == OCCUPIED
