import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.made_clouds import box, cloud_of

from catslam_ros.config import MappingConfig
from catslam_ros.geometry import poses
from catslam_ros.mapping.ground import GroundTracker
from catslam_ros.mapping.occupancy.sighting import Observer


def find_ground(cloud, tracker=None, pose=None):
    """The a, b, c of z = a x + b y + c, or None if it is only a guess."""
    rays = cloud.origins[cloud.origin_rows], cloud.points
    ground = (tracker or GroundTracker()).find(np.eye(4) if pose is None else pose, *rays)
    return None if ground.is_guess else -np.r_[ground.up[:2], ground.height_m] / ground.up[2]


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
    sighting = Observer(MappingConfig()).see(np.eye(4), cloud_of(ring, (0, 0, 0)))
    assert (len(sighting.levels), sighting.volume) == (1, None)


def test_the_real_road(data):
    points = np.fromfile(data / "semantickitti/00/velodyne/000000.bin", "<f4").reshape(-1, 4)[:, :3]
    road = points[np.fromfile(data / "semantickitti/00/labels/000000.label", "<u4") & 0xFFFF == 40]
    road = road[np.linalg.norm(road, axis=1) < 15]
    a, b, c = find_ground(cloud_of(points, (0, 0, 0)))
    assert np.median(np.abs(road @ [a, b, -1] + c)) < 0.06


def test_a_robot_takes_neither_a_table_nor_a_landing_for_the_ground_even_after_a_lift():
    tracker = GroundTracker()
    for height_m, lifted_m in (-0.2, 0), (-0.2, 0), (-0.2, 0), (-0.08, 0), (-0.5, 3), (-0.2, 3):
        cloud = cloud_of(box((1, 3), (-1, 1), height_m))
        plane = find_ground(cloud, tracker, poses.compose(np.eye(3), [0, 0, lifted_m]))
        assert plane == pytest.approx([0, 0, -0.2], abs=0.005)


def test_a_hand_held_camera_keeps_the_floor_while_it_sees_only_a_bed():
    tracker = GroundTracker()
    for pitch, camera_m, seen_m in (0, 1.0, 0), (0.4, 1.3, 0), (0.5, 1.5, 0.5), (0.3, 1.0, 0.5):
        pose = poses.compose(Rotation.from_euler("y", pitch).as_matrix(), [0, 0, camera_m])
        points = poses.transform(poses.invert(pose), box((1, 3), (-1, 1), seen_m))
        ground = tracker.find(pose, 0 * points, points)
        assert ground.height_m == pytest.approx(camera_m, abs=0.005)
        assert (pose @ ground.base_from_ground)[2] == pytest.approx([0, 0, 1, 0], abs=0.005)
