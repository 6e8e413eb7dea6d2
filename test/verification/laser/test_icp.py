import logging

import numpy as np
import pytest

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud, Scan
from catslam_ros.odometry.gathering import gather
from catslam_ros.simulation import range_sensors
from catslam_ros.simulation.scenarios import simulate
from catslam_ros.verification.laser.icp import align

AT_BASE = (0, 0, 0, 0, 0, 0, 1)
HERE = np.eye(4)


def alone(scan):
    return [(HERE, gather([scan], lambda _: HERE, HERE))]


def assert_near(found, truth, distance_m, angle_deg):
    error = poses.invert(found.match_from_query) @ truth
    assert poses.distance_m(error) < distance_m
    assert np.degrees(poses.angle_rad(error)) < angle_deg
    motion = poses.to_motion(error)
    assert motion @ np.linalg.solve(found.covariance, motion) < 22.5  # chi-square, 99.9%


@pytest.fixture
def refusals(caplog):
    caplog.set_level(logging.DEBUG, "catslam_ros.verification.laser.icp")
    return caplog


def test_a_flat_wall_is_unconstrained(refusals):
    def wall_and_ground(seed):
        rng = np.random.default_rng(seed)
        along, across = rng.uniform(-5, 5, 6000), rng.uniform(-6, 6, 6000)
        points = np.column_stack([along, 4 + np.minimum(across, 0), np.maximum(across, 0) - 1])
        return alone(Scan(0, "lidar", AT_BASE, points + rng.normal(0, 0.02, points.shape)))

    assert align(wall_and_ground(0), wall_and_ground(1), False) is None
    assert "unconstrained" in refusals.text


def test_empty_and_level_clouds_are_refused():
    level = alone(Scan.from_ranges(0, "laser", AT_BASE, 0, 0.02, np.linspace(2, 6, 300)))
    for query in level, [(HERE, Cloud())], []:
        assert align(query, level, False) is None


def test_vertical_lasers_align_a_pass_in_the_opposite_direction():
    world = simulate("town", laps=1).world

    def side(centre, offsets_m):
        def pose_at(stamp_ns):
            return centre @ poses.from_planar(stamp_ns / 20, 0, 0)

        def cloud(end):
            scans = [
                range_sensors.scan(world, laser, pose_at(at), 0.0, at, at + 1000)
                for at in range(end - 19, end + 1)
                for laser in range_sensors.SEGWAY_LASERS
            ]
            return gather(scans, pose_at, pose_at(end))

        return [(poses.from_planar(m, 0, 0), cloud(20 * m)) for m in sorted(offsets_m, key=abs)]

    match, query = poses.from_planar(6, 0.3, 0), poses.from_planar(7.5, -0.4, np.pi + 0.05)
    sides = side(query, range(-10, 1)), side(match, range(-4, 14))
    found = align(*sides, True)
    assert_near(found, poses.invert(match) @ query, 0.1, 0.5)
    assert np.array_equal(align(*sides, True).match_from_query, found.match_from_query)
    assert align(*sides, False) is None


def test_the_real_reverse_loop_is_solved_and_other_places_are_refused(data):
    def sweep(sequence, frame):
        path = data / f"semantickitti/{sequence}/velodyne/{frame:06}.bin"
        points = np.fromfile(path, np.float32).reshape(-1, 4)[:, :3]
        return alone(Scan(0, "velodyne", AT_BASE, points))

    query, match = sweep("08", 1500), sweep("08", 720)
    truth = np.loadtxt(data / "truth/semantickitti-08-720-from-1500.txt")
    assert_near(align(query, match, True), truth, 0.15, 0.5)
    assert align(query, match, False) is None
    assert align(query, sweep("00", 0), True) is None
