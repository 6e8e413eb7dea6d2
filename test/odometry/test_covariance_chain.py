import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.odometry.protocol import CovarianceChain


def test_the_covariance_is_that_of_sampled_chains():
    rng, drift = np.random.default_rng(0), CovarianceChain()
    assert drift.at(np.eye(4)) is None
    sigmas = np.array([0.02, 0.01, 0.005, 0.002, 0.004, 0.008])
    nominal = sampled = poses.from_motion([50, -20, 3, 0.1, 0.2, 2])
    for step in poses.from_motion(rng.normal([1, 0, 0, 0, 0, 0.2], 0.2, (10, 6))):
        nominal = nominal @ step
        sampled = sampled @ step @ poses.from_motion(rng.normal(0, sigmas, (4000, 6)))
        drift.add(nominal, np.diag(sigmas**2))
    beyond = poses.from_planar(2, 1, 1)
    errors = poses.to_motion(poses.invert(nominal @ beyond) @ sampled @ beyond)
    whitened = np.linalg.solve(np.linalg.cholesky(drift.at(nominal @ beyond)), errors.T)
    np.testing.assert_allclose(np.cov(whitened), np.eye(6), atol=0.08)
