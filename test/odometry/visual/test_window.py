"""The window and its equations, against batch least squares with numerical derivatives."""

import numpy as np
from scipy.optimize import least_squares

from catslam_ros.geometry import poses
from catslam_ros.odometry.visual.window import Window

LENS = np.array([400.0, 410.0, 250.0, 190.0, 0.3])
FRAMES, SPAN, BORN = 7, 4, 8
COVARIANCE = np.array([[0.04, 0.01, 0], [0.01, 0.02, 0], [0, 0, 0.03]])
PATH = np.array([poses.from_motion(n * np.array([0.1, 0, 0.5, 0, 0.03, 0.01])) for n in range(7)])


def view(pose, points):
    x, y, z = poses.transform(poses.invert(pose), points).T
    return np.column_stack([400 * x / z + 250, 410 * y / z + 190, 400 * 0.3 / z])


def scene(noise, bias_px=0.0):
    """Each frame starts some landmarks, which last for a few frames."""
    rng = np.random.default_rng(0)
    local = rng.uniform((-3, -2, 4), (3, 2, 12), (FRAMES, BORN, 3))
    points = np.vstack([poses.transform(*pair) for pair in zip(PATH, local, strict=True)])
    ids = [np.arange(max(n - SPAN + 1, 0) * BORN, (n + 1) * BORN) for n in range(FRAMES)]
    views = [view(pose, points[seen]) for pose, seen in zip(PATH, ids, strict=True)]
    for values in views:
        values += noise * rng.multivariate_normal(np.zeros(3), COVARIANCE, len(values))
        values[:, 2] += bias_px
    return points, ids, views


def slide(ids, views):
    window = Window(LENS, PATH[0])
    for frame, (seen, values) in enumerate(zip(ids, views, strict=True)):
        covariances = np.tile(COVARIANCE, (len(seen), 1, 1))
        if frame:
            guess = PATH[frame] @ poses.from_motion([0.003, 0, -0.005, 0.001, 0, 0])
            window.add_pose(guess, seen[:-BORN], values[:-BORN], covariances[:-BORN])
            inliers, covariance = window.solve()
        if len(window.path) == SPAN:
            window.marginalise_oldest()
        window.add_landmarks(seen[-BORN:], values[-BORN:], covariances[-BORN:])
    return window, inliers, covariance


def test_marginalising_loses_nothing_against_the_batch_solution():
    points, ids, views = scene(noise=0.3)  # so little that Huber's cost is quadratic
    white = np.linalg.inv(np.linalg.cholesky(COVARIANCE))

    def path_of(x):
        path = PATH.copy()
        path[1:-1] = PATH[1:-1] @ poses.from_motion(x[7:37].reshape(-1, 6))
        path[-1] = path[-2] @ poses.invert(PATH[-2]) @ PATH[-1] @ poses.from_motion(x[:6])
        return path

    def residuals(x):
        moved = points + x[37:].reshape(-1, 3)
        errors = [
            (view(pose, moved[seen]) + np.array([0, 0, x[6]]) - values) @ white.T
            for pose, seen, values in zip(path_of(x), ids, views, strict=True)
        ]
        return np.append(np.vstack(errors), x[6] / 0.3)

    batch = least_squares(residuals, np.zeros(37 + points.size), method="lm")
    expected, path = np.linalg.inv(batch.jac.T @ batch.jac)[:6, :6], path_of(batch.x)
    window, _, covariance = slide(ids, views)
    step = poses.invert(window.path[-2]) @ window.path[-1]
    error = poses.to_motion(poses.invert(path[-1]) @ path[-2] @ step)
    assert error @ np.linalg.solve(expected, error) < 0.005
    np.testing.assert_allclose(
        np.linalg.eigvals(covariance @ np.linalg.inv(expected)), 1, atol=0.02
    )


def test_a_bias_of_the_disparities_is_found():
    window, _, _ = slide(*scene(noise=0, bias_px=0.4)[1:])
    assert 0.3 < window.bias_px < 0.42


def test_an_outlier_is_named_and_does_little_harm():
    _, ids, views = scene(noise=0)
    views[-1][3, 0] += 3
    window, inliers, _ = slide(ids, views)
    assert set(ids[-1][:-BORN]) - set(inliers) == {ids[-1][3]}
    assert poses.distance_m(poses.invert(window.path[-1]) @ PATH[-1]) < 0.003
