import numpy as np
import pytest

from catslam_ros.recognition.particle_filter import Particles, log_sum


def weighted(log_weights):
    return Particles.drawn(np.arange(len(log_weights)), log_weights, np.random.default_rng(0))


def test_log_sum_at_the_extremes():
    assert log_sum(np.array([5000.0, 5000.0, -np.inf])) == pytest.approx(5000 + np.log(2))
    assert log_sum(np.zeros(0)) == log_sum(np.full(2, -np.inf)) == -np.inf


def test_effective_size_follows_eq_40():
    particles = weighted(np.log([0.1, 0.2, 0.3]))
    expected = 3 / (1 + (0.7**2 + 0.4**2 + 0.1**2 + 0.2**2) / 3)
    assert particles.effective_size(np.log(0.4)) == pytest.approx(expected)


def test_the_heaviest_place_maximises_eq_42_however_small_the_weights():
    rng = np.random.default_rng(1)
    arcs_m, weights = rng.integers(0, 100, 200).astype(float), rng.random(200)
    near, particles = np.abs(arcs_m[:, None] - arcs_m) <= 3, weighted(np.log(weights) - 5000)
    expected = near[(near @ weights).argmax()]
    np.testing.assert_array_equal(particles.heaviest_place(arcs_m, 3.0), expected)
    assert particles.mean(arcs_m) == pytest.approx(np.average(arcs_m, weights=weights))


def test_selecting_and_joining_keep_each_particle_whole():
    particles = weighted(-np.arange(1000.0))
    assert 0.45 < particles.flipped.mean() < 0.55
    joined = particles[np.array([7, 7])] + particles[particles.positions < 3]
    assert joined.positions.tolist() == (-joined.log_weights).tolist() == [7, 7, 0, 1, 2]
    np.testing.assert_array_equal(joined.flipped, particles.flipped[joined.positions])
