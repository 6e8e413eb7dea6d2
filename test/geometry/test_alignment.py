import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.geometry import poses
from catslam_ros.geometry.alignment import align, align_robustly

A_FROM_B = poses.from_motion([1, -2, 3, 0.4, -2.5, 1.0])


def near(a):
    return lambda moved: np.linalg.norm(moved - a, axis=-1) < 0.05


def test_weighted_alignment_matches_kabsch():
    rng = np.random.default_rng(0)
    b, weights = rng.normal(size=(30, 3)), rng.random(30)
    a = poses.transform(A_FROM_B, b) + rng.normal(0, 0.3, b.shape)
    centre_a, centre_b = np.average(a, 0, weights), np.average(b, 0, weights)
    rotation = Rotation.align_vectors(a - centre_a, b - centre_b, weights)[0]
    expected = poses.compose(rotation.as_matrix(), centre_a - rotation.apply(centre_b))
    np.testing.assert_allclose(align(a, b, weights), expected, atol=1e-9)


def test_stacks_of_three_points_give_rotations_not_reflections():
    b = np.random.default_rng(1).normal(size=(20, 3, 3))
    found = align(poses.transform(A_FROM_B, b), b)
    np.testing.assert_allclose(found, np.tile(A_FROM_B, (20, 1, 1)), atol=1e-7)


def test_ransac_survives_seventy_percent_of_outliers():
    rng = np.random.default_rng(2)
    b = rng.normal(0, 3, (200, 3))
    a = poses.transform(A_FROM_B, b) + rng.normal(0, 0.005, b.shape)
    a[60:] = rng.normal(0, 3, (140, 3))
    found, inliers = align_robustly(a, b, near(a), rng)
    assert np.flatnonzero(inliers).tolist() == list(range(60))
    np.testing.assert_allclose(found, A_FROM_B, atol=0.003)


def test_ransac_refuses_too_few_or_unrelated_points():
    rng = np.random.default_rng(3)
    a, b = rng.normal(0, 30, (2, 8, 3))
    assert align_robustly(a, b, near(a), rng) is None
    assert align_robustly(a[:2], a[:2], near(a[:2]), rng) is None
