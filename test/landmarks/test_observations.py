import numpy as np
import pytest
from support import room

from catslam_ros.geometry import poses
from catslam_ros.landmarks import observations
from catslam_ros.records.events import StereoFrame


@pytest.fixture(scope="module")
def tour():
    return room.office_loop(laps=0.1)


def test_points_lie_on_the_rooms_surfaces(tour):
    offset = poses.from_planar(0.3, 0.1, 0.4)
    seen = observations.observe(tour.camera, next(tour.pairs()), offset)
    points = poses.transform(poses.invert(offset), seen.points)
    ranges_m = np.linalg.norm(points, axis=1)
    true_m = tour.world.ranges_m(tour.truth[0], points / ranges_m[:, None], 0)
    assert seen.descriptors.shape == (len(seen), 128)
    assert len(seen) > 100
    assert np.median(np.abs(ranges_m - true_m)) < 0.03


def test_covariances_match_monte_carlo(tour):
    camera, rng = tour.camera, np.random.default_rng(0)
    seen = observations.observe(camera, next(tour.pairs()), np.eye(4))
    mount, lens = camera.left.base_from_camera, camera.left
    for point, covariance in zip(seen.points[::20], seen.covariances[::20], strict=True):
        x, y, z = poses.transform(poses.invert(mount), point)
        focal, draws = lens.focal_px[0], 20_000
        pixels = rng.normal((focal * x / z, focal * y / z), observations.PIXEL_SIGMA_PX, (draws, 2))
        disparities = rng.normal(focal * 0.119 / z, observations.DISPARITY_SIGMA_PX, (draws, 1))
        cloud = poses.transform(mount, np.c_[pixels, np.full(draws, focal)] * 0.119 / disparities)
        ratios = np.linalg.eigvals(np.linalg.solve(covariance, np.cov(cloud.T))).real
        assert np.abs(ratios - 1).max() < 0.06


def test_blank_or_endlessly_distant_views_have_no_landmarks(tour):
    left = next(tour.pairs()).left
    for image in np.full_like(left, 90), left:
        assert not len(observations.observe(tour.camera, StereoFrame(0, image, image), np.eye(4)))
