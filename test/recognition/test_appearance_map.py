import numpy as np
import pytest

from catslam_ros.appearance.likelihood import Observation
from catslam_ros.recognition.appearance_map import AppearanceMap


def test_shared_words_come_last_and_positions_are_clipped():
    appearance, gains = AppearanceMap(), np.ones(65536, np.float32)
    appearance.append(np.array([1, 2], np.uint16))
    assert appearance.append(np.array([2, 3, 65535], np.uint16)).tolist() == [3, 65535, 2]
    assert appearance.word_counts(np.array([0.4, 0.6])).tolist() == [2, 3]
    found = appearance.log_likelihoods(Observation(np.zeros(0), 0, gains), np.array([-3, 0.5, 9]))
    assert np.exp(found) == pytest.approx([4, 2 * 1.5**3, 8])


def test_thousands_of_rare_words_do_not_overflow():
    appearance, words = AppearanceMap(), np.arange(5000, dtype=np.uint16)
    appearance.append(words)
    observation = Observation(words, -7.0, np.full(5000, 5e5, np.float32))
    found = appearance.log_likelihoods(observation, np.zeros(1))
    assert found == pytest.approx([5000 * np.log1p(5e5) - 7])


def test_positions_in_any_order_score_as_the_sum_of_each_words_log():
    rng, appearance = np.random.default_rng(0), AppearanceMap()
    seen = rng.random((6, 3000)) < 0.5
    for row in seen:
        appearance.append(np.flatnonzero(row))
    gains = np.expm1(rng.normal(0, 4, 3000) + np.linspace(-3, 4, 3000)).astype(np.float32)
    gains, positions = gains.clip(-0.999), np.r_[rng.uniform(0, 5, 30), 5, 0, 2]
    shares = np.array([np.interp(positions, np.arange(6), word) for word in seen.T]).T
    found = appearance.log_likelihoods(Observation(np.zeros(0), 0, gains), positions)
    np.testing.assert_allclose(found, np.log1p(shares * gains).sum(axis=1), rtol=1e-9)
