"""Oriented points, ICP, the search and the descriptor."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from support.made_scans import CORRIDOR, FLAT, ROOM, Laser, cloud_at, outline, view_at

from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud, Scan
from catslam_ros.geometry.planar import se2, search
from catslam_ros.geometry.planar.merging import MEMORY_SCANS, with_scan
from catslam_ros.geometry.planar.scans import PlanarScan, moved
from catslam_ros.geometry.scan_descriptor import describe
from catslam_ros.odometry.gathering import gather

HERE = se2.IDENTITY


def map_of(walls, pose=HERE):
    return with_scan(None, moved(view_at(walls, pose).points, pose))


def test_planar_poses_agree_with_matrices():
    for first, second in np.random.default_rng(0).uniform(-4, 4, (50, 2, 3)).tolist():
        one, other = poses.from_planar(*first), poses.from_planar(*second)
        assert np.allclose(poses.from_planar(*se2.compose(first, second)), one @ other)
        assert np.allclose(se2.between(first, second), se2.of(np.linalg.inv(one) @ other))
        tilted = one @ poses.from_motion([0, 0, 1, 0.2, 0.1, 0])
        assert np.allclose(se2.of_values(tuple(poses.to_xyz_quat(tilted))), se2.of(tilted))


def test_normals_are_square_to_their_walls_and_face_the_laser():
    points = view_at(CORRIDOR, HERE).points
    assert len(points) > 150
    assert np.quantile(-np.sign(points[:, 1]) * points[:, 3], 0.02) > np.cos(np.radians(10))


def test_only_level_scans_of_a_cloud_make_its_view():
    level = Laser(view_deg=180).scan(ROOM, lambda _: HERE, 0, np.random.default_rng(0))
    rear = Laser("rear", (-0.3, 0, np.pi), 180).scan(
        ROOM, lambda _: HERE, 0, np.random.default_rng(1)
    )
    upright = Scan(0, "upright", (0, 0.2, 1, 0.5**0.5, 0, 0, 0.5**0.5), level.points)
    front, both, none, mixed = (
        PlanarScan.of(gather(scans, lambda _: np.eye(4), np.eye(4)))
        for scans in ([level], [level, rear], [upright], [level, upright])
    )
    assert front.points[:, 0].min() > -0.1 > -3.9 > both.points[:, 0].min()
    assert len(both) > 1.7 * len(front)
    assert none is None
    assert np.array_equal(mixed.points, front.points)
    assert PlanarScan.of(Cloud()) is None


@pytest.mark.parametrize("seed", range(8))
def test_icp_finds_the_pose_that_an_independent_solver_does(seed):
    rng = np.random.default_rng(seed)
    truth = tuple(rng.uniform(-1, 1, 3) * [1, 0.7, np.pi])
    fixed, points = map_of(ROOM), view_at(ROOM, truth, seed + 1).points
    fit = fixed.align(points, se2.compose(truth, tuple(rng.uniform(-1, 1, 3) * [0.2, 0.2, 0.08])))
    assert se2.are_near(fit.pose, truth, 0.01, 0.003)

    def errors(pose):
        there = moved(points, tuple(pose))[:, :2]
        gaps_m, rows = KDTree(fixed.points[:, :2]).query(there)
        return np.sum((there - fixed.points[rows, :2]) * fixed.points[rows, 2:4], 1) * (
            gaps_m < 0.3
        )

    oracle = least_squares(errors, truth, loss="cauchy", f_scale=0.05).x
    assert se2.are_near(fit.pose, tuple(oracle), 0.005, 0.002)


@pytest.mark.parametrize("yaw", [0, 0.7, 2])
def test_along_a_bare_corridor_the_guess_stands_and_the_information_is_nil(yaw):
    fit = map_of(CORRIDOR).align(view_at(CORRIDOR, (0.5, 0, yaw), 1).points, (0.8, 0.1, yaw + 0.03))
    assert fit.pose == pytest.approx((0.8, 0, yaw), abs=0.01)
    along, across = np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0]])
    assert along @ fit.information @ along < 1e-3 * (across @ fit.information @ across)


def test_a_round_room_does_not_measure_the_heading():
    angles = np.radians(np.arange(0, 360, 2))
    walls = outline(*zip(4 * np.cos(angles), 4 * np.sin(angles), strict=True))
    fit = map_of(walls).align(view_at(walls, HERE, 1).points, (0.1, -0.1, 0.2))
    assert fit.pose == pytest.approx((0, 0, 0.2), abs=0.01)
    assert fit.constraint < 0.4


def test_a_map_holds_each_wall_once_and_forgets_what_it_no_longer_sees():
    merged = first = map_of(ROOM)
    for seed in range(1, 10):
        merged = with_scan(merged, view_at(ROOM, HERE, seed).points)
    assert len(merged.points) < 1.15 * len(first.points)
    for seed in range(MEMORY_SCANS):
        merged = with_scan(merged, view_at(CORRIDOR, HERE, seed).points)
    assert np.abs(merged.points[:, 1]).max() < 1.3


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_any_heading_within_its_window(seed):
    truth = tuple(np.random.default_rng(seed).uniform(-1, 1, 3) * [2, 0.9, np.pi])
    window = search.Window(HERE, 3, 3, np.pi)
    peaks = search.peaks(map_of(ROOM).points, view_at(ROOM, truth, 1).points, window, 3)
    assert se2.are_near(peaks[0], truth, 0.3, 0.08)


def test_a_search_where_there_is_no_map_finds_nothing():
    window = search.Window((500, 0, 0), 1, 1, 0.2)
    assert search.peaks(map_of(ROOM).points, view_at(ROOM, HERE).points, window, 3) == []


def test_the_descriptor_tells_places_apart_at_any_heading():
    places = [(0, 0), (4, 0), (8, 0), (12, 2), (9, 6), (4, 6), (0, 3)]
    first, second = (
        np.array([describe(PlanarScan.of(cloud_at(FLAT, (x + dx, y, yaw)))) for x, y in places])
        for dx, yaw in ((0, 0), (0.15, 2.3))
    )
    assert np.linalg.norm(first, axis=1) == pytest.approx(1, abs=1e-5)
    assert (first @ second.T).argmax(axis=0).tolist() == list(range(len(places)))
