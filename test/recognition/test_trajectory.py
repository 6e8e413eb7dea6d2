import numpy as np
import pytest

from catslam_ros.geometry import poses
from catslam_ros.recognition.trajectory import Trajectory

SIGMAS = np.array([0.2, 0.2, 0.1])


def driven(steps):
    """The trajectory, and the same path by matrix products, with yaw wrapped."""
    trajectory, chain = Trajectory(), [np.eye(4)]
    trajectory.append(np.zeros(3))
    for step in steps:
        trajectory.append(np.array(step, float))
        chain.append(chain[-1] @ poses.from_planar(*step))
    return trajectory, np.array([poses.to_planar(pose) for pose in chain])


def wrap(angle):
    return np.angle(np.exp(1j * angle))


def pose_at(path, t):
    """Eq. 20, turning by the shortest arc."""
    before = np.minimum(np.floor(t).astype(int), len(path) - 2)
    change = path[before + 1] - path[before]
    change[..., 2] = wrap(change[..., 2])
    return path[before] + np.asarray(t - before)[..., None] * change


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("forward_m", [0.9, -0.9])
def test_slide_equals_a_dense_search(flipped, forward_m):
    rng = np.random.default_rng(0)
    trajectory, path = driven(rng.uniform([0.5, -0.1, -0.1], [1.3, 0.1, 0.5], (50, 3)))
    assert np.abs(np.diff(path[:45, 2])).max() > np.pi, "the heading must wrap"
    starts, last = np.r_[0, 45, rng.uniform(0, 45, 100)], 45
    steps = rng.normal([forward_m, 0, 0], [0.2, 0.1, 0.2], (len(starts), 3))
    moved, errors = trajectory.slide(starts, np.full(len(starts), flipped), steps, SIGMAS, last)
    turn = np.array([0, 0, np.pi * flipped])
    for start, step, position, error in zip(starts, steps, moved, errors, strict=True):
        proposed = poses.from_planar(*pose_at(path, start) + turn) @ poses.from_planar(*step)
        grid = np.r_[position, np.linspace(max(start - 6, 0), min(start + 6, last), 3000)]
        gaps = pose_at(path, grid) + turn - poses.to_planar(proposed)
        gaps[:, 2] = wrap(gaps[:, 2])
        dense = np.sum((gaps / SIGMAS) ** 2, axis=1)
        assert error == pytest.approx(dense[0], abs=1e-6)
        assert error <= dense.min() + 1e-6


@pytest.mark.parametrize(("origin", "target"), [(2, 3), (3, 2)])
@pytest.mark.parametrize("flipped", [False, True])
def test_retracing_a_bend_costs_nothing_in_any_of_four_ways(origin, target, flipped):
    trajectory, path = driven([(1, 0.2, 0.4)] * 6)
    start, end = (poses.from_planar(*path[k] + [0, 0, np.pi * flipped]) for k in (origin, target))
    steps = np.tile(poses.to_planar(poses.invert(start) @ end), (2, 1))
    guesses = np.array([flipped, not flipped])
    moved, errors = trajectory.slide(np.full(2, origin), guesses, steps, SIGMAS, 6)
    assert (moved[0], errors[0]) == pytest.approx((target, 0), abs=1e-6)
    assert errors[1] > 10


def test_turning_on_the_spot_and_standing_still():
    trajectory, _ = driven([(0, 0, 0.2), (0, 0, 0), (0, 0, 0.2), (0, 0, 0.2)])
    steps = np.array([[0, 0, 0.3]])
    moved, errors = trajectory.slide(np.zeros(1), np.zeros(1, bool), steps, SIGMAS, 4)
    assert (moved[0], errors[0]) == pytest.approx((2.5, 0), abs=1e-6)


def test_backing_up_adds_to_the_distance_travelled():
    trajectory, path = driven([(3, 4, 0.5), (-2, 0, 0)])
    np.testing.assert_allclose(trajectory._path.rows[2, :3], path[2])
    assert trajectory.arcs_at(np.array([0.5, 1.5, 2])).tolist() == [2.5, 6, 7]
    assert [trajectory.is_backing(k) for k in range(3)] == [False, False, True]
