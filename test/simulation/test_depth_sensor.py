import numpy as np
import pytest
from support import rendered
from support.block_world import grid_of
from support.floor_plan import compare, floor_plan

from catslam_ros.config import MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.mapping.dense_stereo import reduce, stereo_cloud
from catslam_ros.records.events import DepthFrame
from catslam_ros.records.grids import FREE, OCCUPIED
from catslam_ros.simulation import range_sensors
from catslam_ros.simulation.scenarios import realsense

CAMERA = realsense(212, 120)


def test_depth_has_holes_a_range_limit_and_noise_that_grows_with_its_square():
    drive, lens = rendered.drive("turtlebot", laps=1), CAMERA.right
    pose = drive.truth[0]
    depths_m = range_sensors.depth_image(drive.world, lens, pose, 0.0, 0).ravel()
    rays = lens.bearings(np.mgrid[: lens.width, : lens.height].T.reshape(-1, 2))
    true_m = drive.world.ranges_m(pose @ lens.base_from_camera, rays, 0.0) * rays[:, 2]
    assert (true_m > 7).any()
    assert not depths_m[true_m > 7].any()
    assert 0.005 < np.mean(depths_m[true_m < 3] == 0) < 0.1
    for near_m in 1, 3:
        rows = (depths_m > 0) & (near_m < true_m) & (true_m < 1.5 * near_m)
        assert np.std(((depths_m - true_m) / true_m**2)[rows]) == pytest.approx(0.003, rel=0.35)


def test_the_grid_from_depth_alone_matches_the_floor_plan():
    drive, config = rendered.drive("turtlebot", laps=1), MappingConfig()
    views, blank = [], np.zeros((120, 212), np.uint8)
    for seed, pose in enumerate(drive.truth[::30]):
        depths_m = range_sensors.depth_image(drive.world, CAMERA.right, pose, 0.0, seed)
        cloud = stereo_cloud(reduce(CAMERA, DepthFrame(0, blank, depths_m), np.eye(4)))
        views.append((pose, cloud))
    grid = grid_of(views)
    layout = grid.cells.shape, grid.corner_m, grid.cell_m
    plan = floor_plan(drive.world, np.eye(4), *layout, config.headroom_m)
    occupied, free, drawn = compare(grid.cells == OCCUPIED, grid.cells == FREE, plan).values()
    assert min(occupied, free) > 0.98
    assert drawn > 0.9  # One lap never sees the far side of a carton.
    assert np.sum(grid.cells == FREE) * grid.cell_m**2 > 55  # The corridor has 76 square metres.
    shifted = floor_plan(drive.world, poses.from_planar(0.3, 0.3, 0), *layout, config.headroom_m)
    assert min(compare(grid.cells == OCCUPIED, grid.cells == FREE, shifted).values()) < 0.7
