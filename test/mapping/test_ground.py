import numpy as np
import pytest
from support.made_clouds import box, cloud_of

from catslam_ros.mapping.ground import find_ground


def test_a_slope_is_found_beneath_a_larger_table():
    floor = box((0, 3), (-1, 1), 0)
    floor[:, 2] = 0.1 * floor[:, 0] - 1.6
    plane = find_ground(cloud_of(np.vstack([floor, box((0, 3), (1, 3.5), -0.7)]), (0, 0, 0)))
    assert plane == pytest.approx([0.1, 0, -1.6], abs=0.01)


def test_one_vertical_sweep_gives_level_ground():
    sweep = np.vstack([box(0, (0.5, 4), 0), box(0, 4, (0.2, 3))])
    assert find_ground(cloud_of(sweep)) == pytest.approx([0, 0, 0], abs=0.02)


def test_a_planar_laser_that_rocks_finds_none():
    ring = 12 * np.c_[np.cos(turn := np.arange(0, 6.2, 0.01)), np.sin(turn), 0.02 * np.cos(turn)]
    assert find_ground(cloud_of(ring, (0, 0, 0))) is None


def test_the_real_road(data):
    points = np.fromfile(data / "semantickitti/00/velodyne/000000.bin", "<f4").reshape(-1, 4)[:, :3]
    road = points[np.fromfile(data / "semantickitti/00/labels/000000.label", "<u4") & 0xFFFF == 40]
    road = road[np.linalg.norm(road, axis=1) < 15]
    a, b, c = find_ground(cloud_of(points, (0, 0, 0)))
    assert np.median(np.abs(road @ [a, b, -1] + c)) < 0.06
