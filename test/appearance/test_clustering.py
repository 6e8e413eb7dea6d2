import numpy as np
import pytest
from support.made_words import descriptors, distances, noisy

from catslam_ros.appearance.clustering import WordIndex, k_means, sequential


def test_the_index_keeps_every_word_and_finds_it_again():
    rng = np.random.default_rng(0)
    words = descriptors(rng, 500)
    index = WordIndex.build(words, rng)
    np.testing.assert_array_equal(index.words[index.nearest(words)], words)
    query = noisy(rng, words[:200], 0.1)
    assert np.mean(index.nearest(query) == distances(query, index.words).argmin(axis=1)) > 0.95


@pytest.mark.parametrize(("cluster", "count"), [(sequential, 12), (k_means, 40)])
def test_planted_centres_are_recovered(cluster, count):
    rng = np.random.default_rng(1)
    centres = descriptors(rng, 12)
    members = noisy(rng, np.repeat(centres, 100, axis=0), 0.08)
    words = cluster(members, count, rng).words
    assert len(words) <= count
    assert distances(centres, words).min(axis=1).max() <= 2  # A member is 20 bits off.


@pytest.mark.parametrize("cluster", [sequential, k_means])
def test_identical_descriptors_make_one_word(cluster):
    same = np.full((30, 32), 77, np.uint8)
    np.testing.assert_array_equal(cluster(same, 5, np.random.default_rng(0)).words, same[:1])
