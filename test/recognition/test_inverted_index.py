import numpy as np
from support.made_words import words_of

from catslam_ros.recognition import inverted_index
from catslam_ros.recognition.inverted_index import InvertedIndex


def test_the_best_keyframes_are_those_of_a_dense_vote():
    table = np.random.default_rng(0).random((310, 200)) < 0.1
    table[17] = False
    index, stored = InvertedIndex(200), table[:300]
    for words in words_of(stored):
        index.append(words)
    rarity = np.log(302 / (stored.sum(axis=0) + 1))
    for query, words in zip(table[295:], words_of(table[295:]), strict=True):
        shared = stored[:251] & query
        votes = shared @ rarity
        np.testing.assert_allclose(votes[index.best(words, 250, 8)], -np.sort(-votes)[:8], 1e-5)
        assert sorted(index.best(words, 250, 999)) == list(np.flatnonzero(shared.sum(axis=1) > 1))


def test_nothing_is_found_in_an_empty_index_or_for_no_words():
    index, words = InvertedIndex(9), np.arange(5, dtype=np.uint16)
    assert len(index.best(words, 0, 3)) == 0
    index.append(words)
    assert len(index.best(words[:0], 0, 3)) == 0


def test_rare_words_still_vote_when_common_ones_exceed_the_budget():
    index, common = InvertedIndex(502), np.arange(500, dtype=np.uint16)
    query = np.arange(502, dtype=np.uint16)
    for keyframe in range(3 * inverted_index.MAX_POSTINGS_PER_QUERY // 500):
        index.append(query if keyframe == 40 else common)
    assert index.best(query, 200, 3)[0] == 40
