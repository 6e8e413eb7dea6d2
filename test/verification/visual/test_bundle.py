import numpy as np
from support.made_rays import rays_to, triangulated

from catslam_ros.geometry import poses

POINTS = np.random.default_rng(0).uniform([4, -5, -1], [12, 5, 4], (80, 3))
QUERY = poses.from_motion([1.0, -0.6, 0.05, 0.02, -0.03, 0.5])
EVERY = np.arange(len(POINTS))


def place(bundle, rays):
    view = bundle.add_view(QUERY @ poses.from_motion([0.1, -0.1, 0, 0, 0, 0.02]), 100 * np.eye(6))
    bundle.add_observations(view, EVERY, rays)
    bundle.adjust((30.0, 10.0, 3.0, 3.0, 3.0, 3.0))
    return view


def test_exact_rays_give_the_points_and_the_pose_despite_outliers():
    bundle = triangulated(POINTS)
    np.testing.assert_allclose(bundle.points(EVERY, 300), POINTS, atol=0.005)
    view = place(bundle, rays_to(POINTS, QUERY)[np.r_[np.roll(EVERY[:10], 1), EVERY[10:]]])
    np.testing.assert_allclose(bundle.views[view], QUERY, atol=0.005)
    np.testing.assert_array_equal(bundle.landmarks_of(view), EVERY[10:])


def test_the_covariance_agrees_with_monte_carlo():
    rng, whitened = np.random.default_rng(1), []
    for _ in range(300):
        bundle = triangulated(POINTS, rng, sigma=0.01)
        view = place(bundle, rays_to(POINTS, QUERY, rng))
        error = poses.to_motion(poses.invert(bundle.views[view]) @ QUERY)
        whitened.append(np.linalg.solve(np.linalg.cholesky(bundle.covariance(view)), error))
    ratios = np.linalg.eigvalsh(np.transpose(whitened) @ whitened / len(whitened))
    assert 0.6 < ratios.min() < ratios.max() < 1.5


def test_distant_points_fix_the_rotation_but_not_the_position():
    bundle = triangulated(1e4 * POINTS)
    sigmas = np.sqrt(np.diag(bundle.covariance(place(bundle, rays_to(1e4 * POINTS, QUERY)))))
    assert sigmas[:3].min() > 1
    assert sigmas[3:].max() < 0.01
