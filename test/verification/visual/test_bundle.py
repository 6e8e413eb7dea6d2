import numpy as np
from support.made_rays import EYE, NEIGHBOUR, rays_to, triangulated

from catslam_ros.geometry import poses
from catslam_ros.verification.visual import bundle as bundle_module
from catslam_ros.verification.visual.bundle import Bundle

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


def test_the_covariance_agrees_with_monte_carlo(monkeypatch):
    monkeypatch.setattr(bundle_module, "ERROR_CORRELATION", 0.0)  # This noise is independent.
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


def test_near_points_leave_the_scale_to_the_odometry():
    bundle = triangulated(POINTS / 5 + EYE, sigma=0.1)
    bundle.adjust((3.0,) * 10)
    np.testing.assert_allclose(bundle.views[1], NEIGHBOUR, atol=0.002)


def test_a_chain_of_priors_has_the_covariance_of_sampled_chains():
    rng, steps = np.random.default_rng(2), [QUERY, NEIGHBOUR, QUERY]
    sigmas = np.array([0.01, 0.02, 0.03, 0.01, 0.005, 0.02])
    bundle, view, ends = Bundle(rays_to(POINTS, np.eye(4))), 0, np.eye(4)
    for step in steps:
        view = bundle.add_view(step, np.diag(sigmas**2), view)
        ends = ends @ step @ poses.from_motion(rng.normal(0, sigmas, (5000, 6)))
    sampled = np.cov(poses.to_motion(poses.invert(bundle.views[view]) @ ends).T)
    ratios = np.linalg.eigvals(np.linalg.solve(bundle.covariance(view), sampled)).real
    np.testing.assert_allclose(ratios, 1, atol=0.1)


def test_plausible_rays_are_triangulated_and_the_rest_left_out():
    bundle = Bundle(rays_to(POINTS, np.eye(4)))
    lifted = POINTS + np.outer(EVERY < 10, [0, 0, 1])
    bundle.add_plausible(
        bundle.add_view(NEIGHBOUR, np.eye(6)), EVERY, rays_to(lifted, NEIGHBOUR), 0.01
    )
    np.testing.assert_array_equal(bundle.landmarks_of(), EVERY[10:])
    np.testing.assert_allclose(bundle.points(EVERY[10:], 300), POINTS[10:], atol=1e-6)
