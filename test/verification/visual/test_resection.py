import numpy as np
import pytest
from support.made_rays import rays_to, triangulated

from catslam_ros.geometry import poses
from catslam_ros.verification.visual.resection import alignment, resect

POINTS = np.random.default_rng(0).uniform([-10, -10, -1], [10, 10, 4], (200, 3))
EVERY = np.arange(len(POINTS))


@pytest.mark.parametrize("yaw_rad", [0, 1.5, np.pi])
def test_a_view_is_placed_with_a_third_of_its_matches_wrong(yaw_rad):
    rng, truth = np.random.default_rng(1), poses.from_planar(1.5, -0.7, yaw_rad)
    bundle, landmarks = triangulated(POINTS, rng), np.r_[np.roll(EVERY[:66], 1), EVERY[66:]]
    found = alignment(bundle, resect(bundle, landmarks, rays_to(POINTS, truth, rng)))
    np.testing.assert_allclose(found.match_from_query, truth, atol=0.02)
    assert 115 <= found.inliers <= 136


def test_too_few_shuffled_or_identical_rays_place_nothing():
    rays = rays_to(POINTS, np.eye(4))
    for count in (0, 5):
        assert resect(triangulated(POINTS), EVERY[:count], rays[EVERY[:count]]) is None
    for rows in (np.roll(EVERY, 1), 0 * EVERY):
        bundle = triangulated(POINTS)
        view = resect(bundle, EVERY, rays[rows])
        found = None if view is None else alignment(bundle, view)
        assert not found or found.inliers < 10 or poses.distance_m(found.match_from_query) > 50
