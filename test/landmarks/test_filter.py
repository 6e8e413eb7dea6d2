import pickle

import numpy as np
from numpy.testing import assert_allclose
from support.made_landmarks import scattered, seen_from

from catslam_ros.geometry import poses
from catslam_ros.landmarks.filter import LandmarkFilter
from catslam_ros.landmarks.maps import PATIENCE
from catslam_ros.landmarks.observations import Observations

LAP = 30
SIGMAS = np.array([0.002] * 3 + [0.0005] * 3)


def drive(steps):
    """Round a circle, looking ahead. Returns the filter, its spreads, truth and odometry."""
    rng, slam = np.random.default_rng(0), LandmarkFilter(80, 0)
    world, step = scattered(rng, 600), poses.from_planar(0.1, 0, 2 * np.pi / LAP)
    truth, odometry, spreads_m = [np.eye(4)], [np.eye(4)], []
    for index in range(steps):
        measured = step @ poses.from_motion(rng.normal(0.2 * SIGMAS, SIGMAS))
        truth.append(truth[-1] @ step)
        odometry.append(odometry[-1] @ measured)
        x, y, _ = poses.transform(poses.invert(truth[-1]), world.points).T
        seen = seen_from(rng, world, truth[-1], np.flatnonzero(np.abs(y) < 0.6 * x))
        slam.update(measured, np.diag(SIGMAS**2) * bool(index), seen)
        spreads_m.append(np.sqrt(slam.covariance()[:3, :3].trace()))
    return slam, spreads_m, np.array(truth[1:]), np.array(odometry[1:])


def test_until_a_loop_closes_the_path_is_the_odometry():
    slam, _, _, odometry = drive(LAP // 2)
    assert_allclose(slam.path(), odometry, atol=1e-9)


def test_closing_loops_shrinks_the_spread_and_the_error():
    slam, spreads_m, truth, odometry = drive(4 * LAP)
    assert spreads_m[LAP] < spreads_m[2 * LAP // 3] / 2
    ours, theirs = (
        np.linalg.norm((path - truth)[:, :3, 3], axis=1).mean() for path in (slam.path(), odometry)
    )
    assert ours < min(0.02, theirs / 2)
    assert 500 < len(slam.landmarks()[0]) < 660


def test_landmarks_seen_once_are_removed_and_their_rows_used_again():
    rng, slam = np.random.default_rng(0), LandmarkFilter(5, 0)
    world, still = scattered(rng, 40), (np.eye(4), np.zeros((6, 6)))
    for rows in 30, 10, 10:
        slam.update(*still, seen_from(rng, world, np.eye(4), np.arange(rows)))
    assert len(slam.maps.rows()) == 30
    for _ in range(PATIENCE):
        slam.update(*still, Observations())
    assert slam.maps.rows().tolist() == list(range(10))
    means, covariances = slam.landmarks()
    assert_allclose(means, world.points[:10], atol=0.03)
    assert_allclose(covariances, world.covariances[:10] / 3, atol=1e-8)
    slam.update(*still, seen_from(rng, world, np.eye(4), np.arange(30, 40)))
    assert (len(slam.maps.rows()), len(slam.maps.gaussians)) == (20, 30)


def test_memory_grows_by_one_pose_an_update_and_the_path_stays_whole(monkeypatch):
    monkeypatch.setattr("catslam_ros.landmarks.filter.ANCESTRY_LAG", 20)
    slam, step, sizes = LandmarkFilter(80, 0), poses.from_planar(0.1, 0, 0.01), []
    for _ in range(2):
        for _ in range(100):
            slam.update(step, np.diag(SIGMAS**2), Observations())
        sizes.append(len(pickle.dumps(slam)))
    assert sizes[1] - sizes[0] < 100 * 4 * step.nbytes
    assert_allclose(
        slam.path(), [np.linalg.matrix_power(step, n + 1) for n in range(200)], atol=1e-9
    )
