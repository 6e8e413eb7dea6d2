"""What a robot must not drive into, and what must not stop it. All is rendered."""

from dataclasses import replace

import numpy as np
import pytest
from support.block_world import Block, Depth, Laser, cells_in, drive, grid_of, hall, post, strays

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.records.grids import FREE, OCCUPIED

CAMERAS = [Depth(0.3, 0), Depth(0.6, 10), Depth(1.1, 20)]
TURN = poses.from_planar(3.03, -7.07, 0.5)


def free_share(grid, x, y):
    return np.mean(cells_in(grid, x, y) == FREE)


@pytest.mark.parametrize(
    ("camera", "top_m", "laser_m"),
    [(Depth(1.0), 0.72, 0.3), (Depth(0.6), 0.9, 0.15), (Depth(0.6), 0.38, 0.3)],
)
def test_a_laser_that_passes_under_a_table_does_not_erase_it(camera, top_m, laser_m):
    table = Block((3.3, 4.7), (0.7, 1.5), (top_m - 0.04, top_m))
    world = [*hall(), table, *(post(x, y, top=top_m) for x in table.x for y in table.y)]
    laser = Laser(laser_m)
    camera = replace(camera, width_px=320)
    grid = grid_of(drive(world, [camera, laser], 4), drive(world, [laser], 0, 6))
    assert free_share(grid, table.x, table.y) == 0
    assert free_share(grid, (0, 6), (-2, 0.4)) > 0.99
    assert free_share(grid_of(drive(world, [laser])), table.x, table.y) > 0.9


def test_a_table_that_was_seen_only_edge_on_is_blocked_along_the_edges_that_were_seen():
    table = Block((3.3, 4.7), (0.7, 1.5), (0.68, 0.72))
    grid = grid_of(drive([*hall(), table], [Depth(0.6, width_px=320), Laser()], 4))
    assert (cells_in(grid, (3.2, 3.4), table.y) == OCCUPIED).any(axis=1).all()
    assert (cells_in(grid, table.x, (0.6, 0.8)) == OCCUPIED).any(axis=0).all()
    assert free_share(grid, table.x, table.y) < 0.1


def test_a_high_laser_does_not_erase_what_a_low_one_saw():
    world = [*hall(), Block((3, 4), (1.05, 2), (0, 0.2))]
    grid = grid_of(drive(world, [Laser(0.1)]), *[drive(world, [Laser(0.3)])] * 2)
    assert (cells_in(grid, (3.1, 3.9), (1.05, 1.05)) == OCCUPIED).all()


@pytest.mark.parametrize(("seed", "camera"), [*enumerate(CAMERAS)])
@pytest.mark.parametrize("top_m", [0.03, 0.08, 0.14])
def test_what_is_over_the_step_is_an_obstacle(camera, top_m, seed):
    pallet = Block((3.4, 4.6), (0.5, 1.3), (0, top_m))
    views = drive([*hall(), pallet], [camera, Laser()], 4, seed=seed)
    grid = grid_of(views)
    share = free_share(grid, pallet.x, pallet.y)
    assert share > 0.98 if top_m < 0.05 else share == 0
    assert (cells_in(grid, (3.3, 3.5), (0.6, 1.2)) == OCCUPIED).any(axis=1).all() == (top_m > 0.05)
    assert strays(grid, [*hall(), pallet]) == 0
    assert free_share(grid_of(views, step_m=0.2), pallet.x, pallet.y) > 0.95


@pytest.mark.parametrize(("seed", "camera"), [*enumerate(CAMERAS)])
@pytest.mark.parametrize("steps", [1, 8])
def test_stairs_that_go_down_are_blocked_at_their_edge(camera, steps, seed):
    ends_m = [*(4 + 0.28 * np.arange(1, steps)), 6.5]
    stairs = [Block((4, end), (-2, 2), (-3, -0.18 * n)) for n, end in enumerate(ends_m, 1)]
    world = [*hall((-2, 6.5), (-1.5, 1.5), floor_to=4), *stairs]
    grid = grid_of(drive(world, [camera, Laser()], 3, seed=seed))
    assert free_share(grid, (4.1, 6), (-1, 1)) == 0
    assert (cells_in(grid, (3.9, 4.3), (-1, 1)) == OCCUPIED).any(axis=1).all()
    assert free_share(grid, (0, 3.7), (-1.2, 1.2)) > 0.99


@pytest.mark.parametrize("gloss", [0, 0.3])
def test_a_pit_with_floor_beyond_it_is_no_reflection(gloss):
    walls = hall(floor_to=3)
    world = [*walls, Block((3, 4), (-3, 3), (-3, -1)), Block((4, 8), (-3, 3), (-3, 0))]
    grid = grid_of(drive(world, [Depth(gloss=gloss), Laser()], 2))
    assert free_share(grid, (3.15, 3.85), (-0.6, 0.6)) == 0
    assert (cells_in(grid, (3, 4), (-0.6, 0.6)) == OCCUPIED).any(axis=1).all()


@pytest.mark.parametrize(("camera", "gloss"), [*zip(CAMERAS, (0.3, 0.6, 0.15), strict=True)])
def test_a_polished_floor_is_free(camera, gloss):
    world = [*hall(), Block((3.4, 4.6), (0.6, 1.4), (0, 0.5))]
    grid = grid_of(drive(world, [replace(camera, gloss=gloss)]))
    assert strays(grid, world) < 10
    assert free_share(grid, (3, 7), (-1, 0.3)) > 0.95


@pytest.mark.parametrize(("seed", "camera"), [*enumerate(CAMERAS)])
@pytest.mark.parametrize("rise", [1 / 12, -1 / 12, 1 / 8])
def test_a_ramp_is_free_though_a_laser_meets_it(camera, rise, seed):
    world = [*hall((-2, 12), (-1.2, 1.2), 4), Block((4, 12), (-1.2, 1.2), (-1, 0), rise)]
    grid = grid_of(drive(world, [replace(camera, width_px=320), Laser(0.15)], 3.6, seed=seed))
    assert free_share(grid, (4, 7), (-0.8, 0.8)) > 0.99


@pytest.mark.parametrize(
    ("y_m", "glint_deg", "is_mirror"),
    [(1.0, 3, False), (0.6, 5, True), (1.83, 1.5, False), (-1.27, 8, True)],
)
def test_a_pane_that_was_seen_head_on_stays_a_wall(y_m, glint_deg, is_mirror):
    across = y_m - 0.005, y_m + 0.005
    pane = Block((1, 5), across, glint_deg=glint_deg, is_mirror=is_mirror)
    world = [*hall(), Block((-2, 1), across), Block((5, 8), across), pane]
    views = drive(world, [Laser(), Depth()])
    grid = grid_of(views, drive(world, [Laser()], 0, 6, seed=1), views)
    assert (cells_in(grid, pane.x, (y_m - 0.05, y_m + 0.05)) == OCCUPIED).any(axis=0).all()
    assert strays(grid, world) == 0


@pytest.mark.parametrize("glint_deg", [0, 3], ids=["wood", "glass"])
def test_a_door_that_opens_is_cleared(glint_deg):
    across = 1.04, 1.06
    walls = [*hall(), Block((-2, 2), across), Block((3.2, 8), across)]
    shut = drive([*walls, Block((2, 3.2), across, glint_deg=glint_deg)], [Laser()])
    opened = [drive(walls, [Laser()], seed=seed) for seed in range(3)]
    assert free_share(grid_of(shut), (2.3, 2.9), across) == 0
    assert free_share(grid_of(shut, *opened), (2.3, 2.9), across) == 1


@pytest.mark.parametrize(
    ("sensors", "gap_m", "width_m"),
    [
        ([Laser()], -0.9, 0.4),
        ([Laser()], 1.5, 0.6),
        ([Depth()], 1, 0.4),
        ([Depth(), Laser()], 2, 0.5),
    ],
)
def test_a_person_who_leads_or_follows_is_not_mapped(sensors, gap_m, width_m):
    walls = hall((-3, 10), (-1.5, 1.5))

    def world(x_m):
        x_m, y_m = x_m + gap_m + 0.03 * np.sin(12 * x_m), 0.05 * np.sin(6 * x_m)
        across = y_m - width_m / 2, y_m + width_m / 2
        return [*walls, Block((x_m - 0.15, x_m + 0.15), across, (0, 1.75))]

    grid = grid_of(drive(world, sensors))
    assert strays(grid, walls) == 0
    assert free_share(grid, (0, 6), (-0.05, 0.05)) == 1


@pytest.mark.parametrize("to_m", [0, 4], ids=["parked", "driving"])
@pytest.mark.parametrize("offset_m", [0.12, 0.25])
def test_the_robots_own_posts_are_not_mapped(offset_m, to_m):
    def world(x_m):
        sides = -offset_m, offset_m
        return [*hall(), *(post(x_m + x, y, 0.03) for x in sides for y in sides)]

    assert strays(grid_of(drive(world, [Laser()], to_m)), hall()) == 0


@pytest.mark.parametrize("sensor", [Laser(), Depth()], ids=["laser", "depth"])
def test_what_the_robot_passes_closely_or_stops_at_is_mapped(sensor):
    things = [post(x, 0.25, 0.08) for x in (2.05, 2.45, 2.85)] + [post(4.55, 0.05, 0.08)]
    grid = grid_of(drive([*hall(), *things], [sensor], 4))
    assert all(OCCUPIED in cells_in(grid, thing.x, thing.y) for thing in things)


@pytest.mark.parametrize("range_m", [4, 5, 8])
def test_an_open_hall_is_free(range_m):
    views = drive(hall((-20, 30), (-1.5, 30)), [Laser(range_m=range_m)])
    assert free_share(grid_of(views), (0, 6), (0.5, 3.3)) > 0.95
    # A map of an earlier format has no beams without a return.
    bare = [(pose, Cloud(c.points, c.reflectance, c.origins, c.origin_rows)) for pose, c in views]
    assert free_share(grid_of(bare), (0, 6), (0.5, 3.3)) == 0


@pytest.mark.parametrize("cell_m", [0.02, 0.05, 0.25])
def test_other_cells_and_headings_give_the_same_picture(cell_m):
    pallet = Block((3.4, 4.6), (0.5, 1.3), (0, 0.14))
    grid = grid_of(drive([*hall(), pallet], [Depth()], 3), map_from_world=TURN, cell_m=cell_m)
    places = np.argwhere(grid.cells == FREE)[:, ::-1] * cell_m + grid.corner_m + cell_m / 2
    x, y, _ = poses.transform(poses.invert(TURN), np.c_[places, 0 * places[:, 0]]).T
    assert not ((x > 3.45) & (x < 4.55) & (y > 0.55) & (y < 1.25)).any()
    assert np.sum((x > 2) & (x < 5) & (y > -0.8) & (y < 0.2)) * cell_m**2 > 0.93 * 3


def test_beams_with_no_return_erase_nothing():
    world = hall((-20, 30), (-1.5, 30))
    laser = Laser(range_m=5)
    grid = grid_of(drive([*world, post(3.05, 2.05)], [laser]), *[drive(world, [laser])] * 3)
    assert OCCUPIED in cells_in(grid, (3, 3.1), (2, 2.1))


@pytest.mark.parametrize("depth_m", [0.18, 1])
def test_a_laser_does_not_free_a_drop_that_a_low_camera_glimpsed_to_the_side(depth_m):
    *walls, _ = hall((-2, 12), (-2.5, 4))
    world = [*walls, Block((-2, 12), (-3, 1.5), (-3, 0)), Block((-2, 12), (0, 4), (-3, -depth_m))]
    grid = grid_of(drive(world, [Depth(0.3, 0, width_px=320), Laser()]))
    assert free_share(grid, (3, 7), (1.65, 1.95)) < 0.1
    assert free_share(grid, (0, 7), (-1, 1.2)) > 0.97


def test_a_laser_does_not_free_a_drop_too_deep_for_the_camera():
    world = hall((-2, 30), (-20, 20), floor_to=4)
    grid = grid_of(drive(world, [Depth(), Laser(range_m=40)], 3))
    assert free_share(grid, (4.15, 5), (-0.5, 0.5)) == 0


@pytest.mark.parametrize("camera", CAMERAS[:2])
def test_a_trench_is_not_erased_by_a_view_from_afar(camera):
    world = [*hall(floor_to=4), Block((4, 5), (-3, 3), (-3, -1)), Block((4.3, 8), (-3, 3), (-3, 0))]
    views = drive(world, [replace(camera, width_px=320)], 3.2)
    grid = grid_of(views, views[4:5])
    assert (cells_in(grid, (3.95, 4.35), (-0.4, 0.4)) == OCCUPIED).any(axis=1).all()


def test_a_base_frame_above_the_floor_does_not_take_a_lower_level_for_the_ground():
    world = [*hall((-2, 6.5), (-1.5, 1.5), floor_to=2), Block((2, 6.5), (-2, 2), (-3, -0.18))]
    up = poses.compose(np.eye(3), [0, 0, 0.13])
    lower = np.float32([0, 0, 0.13])
    views = [
        (
            pose @ up,
            replace(c, **{n: getattr(c, n) - lower for n in ("points", "origins", "misses")}),
        )
        for pose, c in drive(world, [Depth()], 0.8)
    ]
    assert free_share(grid_of(views), (1, 1.8), (-0.3, 0.3)) == 1
    assert free_share(grid_of(views), (2.1, 4), (-0.5, 0.5)) == 0


@pytest.mark.parametrize("y_m", [0.7, -0.85])
def test_a_person_who_walks_alongside_is_not_glass(y_m):
    def world(x_m):
        return [*hall(), Block((x_m - 0.15, x_m + 0.15), (y_m - 0.2, y_m + 0.2), (0, 1.75))]

    assert free_share(grid_of(drive(world, [Laser()])), (1, 5), (y_m - 0.3, y_m + 0.3)) == 1
