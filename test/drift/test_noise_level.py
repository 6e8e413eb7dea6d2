import numpy as np
import pytest

from catslam_ros.drift.noise_level import NoiseLevel


@pytest.mark.parametrize(("odometry", "closures"), [(25, 1), (1, 16), (0.01, 0.01)])
def test_each_factor_is_found_despite_a_few_wild_cycles(odometry, closures):
    rng, level, cautious = np.random.default_rng(0), NoiseLevel(1e-4), NoiseLevel(1.0)
    for i in range(300):
        of_odometry = np.diag(10 ** rng.uniform(-2, 2, 6))
        sigmas = np.sqrt(odometry * of_odometry.diagonal() + closures)
        error = rng.normal(size=6) * sigmas * (100 if i % 50 == 0 else 1)
        level.learn(error, of_odometry, np.eye(6))
        cautious.learn(error, of_odometry, np.eye(6))
    assert 0.5 < level.odometry / odometry < 2
    assert 0.5 < level.closures / closures < 2
    assert cautious.odometry == max(1, level.odometry)
