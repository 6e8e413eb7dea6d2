import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from catslam_ros.odometry.one_camera.view_motion import measure

PIXEL_RAD = 1 / 300
AHEAD = np.eye(3)[0]


def rays(points, rng, focal_scale=1.0):
    """By a camera that looks along x, and is said to have this times its focal length."""
    flat = points[:, 1:] / points[:, :1] + rng.normal(0, 0.25 * PIXEL_RAD, (len(points), 2))
    found = np.column_stack([np.ones(len(flat)), flat / focal_scale])
    return np.vstack([found / np.linalg.norm(found, axis=1, keepdims=True), AHEAD])


def scene(rng, count=200):
    return rng.uniform([1, -0.6, -0.45], [1, 0.6, 0.45], (count, 3)) * rng.uniform(2, 8, (count, 1))


def seen_after(points, step):
    return Rotation.from_rotvec(step[3:]).inv().apply(points - step[:3])


@pytest.mark.parametrize("seed", range(20))
def test_the_rotation_is_found_from_a_wrong_guess_among_false_matches(seed):
    rng = np.random.default_rng(seed)
    step = rng.normal(0, [0.02, 0.05, 0.01, 0.01, 0.01, 0.1]) + np.r_[0.4, np.zeros(5)]
    step[:3] *= seed % 2
    points = scene(rng)
    later = seen_after(points, step)
    later[:30] = scene(rng, 30)
    guess = step + np.r_[np.zeros(5), rng.uniform(-0.06, 0.06)]
    found = measure(rays(points, rng), rays(later, rng), guess, 0.02, PIXEL_RAD)
    assert np.degrees(found.rotation) == pytest.approx(np.degrees(step[3:]), abs=0.15)
    error = np.r_[found.rotation - step[3:], 0, 0, 0] + found.offsets
    kept = [0, 1, 2, 5]
    assert error[kept] @ np.linalg.solve(found.covariance[np.ix_(kept, kept)], error[kept]) < 13


@pytest.mark.parametrize("seed", range(10))
def test_a_person_who_walks_ahead_does_not_turn_the_camera(seed):
    rng = np.random.default_rng(seed)
    step = np.array([0.4, 0, 0, 0, 0, 0])
    points, person = scene(rng, 120), rng.uniform([1, -0.2, -0.4], [1.1, 0.2, 0.4], (80, 3))
    swayed = person + np.array([0, rng.uniform(0.02, 0.08), 0])
    first, second = np.vstack([points, person]), np.vstack([seen_after(points, step), swayed])
    found = measure(rays(first, rng), rays(second, rng), step, 0.02, PIXEL_RAD)
    assert np.degrees(abs(found.rotation)).max() < 0.15


@pytest.mark.parametrize("focal_scale", [0.97, 1.0, 1.03])
def test_a_turn_on_the_spot_shows_the_focal_length(focal_scale):
    rng = np.random.default_rng(0)
    step = np.array([0, 0, 0, 0, 0, 0.3])
    points = scene(rng)
    first, second = (rays(each, rng, focal_scale) for each in (points, seen_after(points, step)))
    found = measure(first, second, step, 1.0, PIXEL_RAD)
    assert found.offsets[5] == pytest.approx(focal_scale - 1, abs=0.008)
    assert found.rotation[2] + found.offsets[2] == pytest.approx(0.3, rel=0.008)


@pytest.mark.parametrize("count", [0, 5, 200])
@pytest.mark.parametrize("travel_m", [0.0, 0.4])
def test_unrelated_views_give_nothing(count, travel_m):
    rng = np.random.default_rng(0)
    first, second = (rays(scene(rng, count), rng) for _ in range(2))
    assert measure(first, second, np.r_[travel_m, np.zeros(5)], 0.2, PIXEL_RAD) is None
