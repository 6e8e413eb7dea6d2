import numpy as np
import pytest
from support.made_words import descriptors, distances, noisy

from catslam_ros.appearance import hamming


@pytest.mark.parametrize(("queries", "size"), [(0, 5), (1, 1), (9, 2), (40, 333)])
def test_nearest_equals_brute_force_and_breaks_ties_by_index(queries, size):
    rng = np.random.default_rng(0)
    query, pool = descriptors(rng, 2 * queries)[::2], descriptors(rng, size)
    found = hamming.nearest(hamming.lanes(query), hamming.lanes(pool), 3)
    table = distances(query, pool)
    np.testing.assert_array_equal(found, np.argsort(table, axis=1, kind="stable")[:, :3])


def test_all_bits_may_differ():
    zero = np.zeros((1, 32), np.uint8)
    pool = hamming.lanes(np.r_[~zero, zero])
    assert hamming.nearest(hamming.lanes(zero), pool, 2).tolist() == [[1, 0]]
    assert [hamming.distance((np.uint64(0),) * 4, pool, i) for i in (0, 1)] == [256, 0]


def test_nearest_within_searches_only_the_given_cells():
    rng = np.random.default_rng(1)
    query, pool, starts = descriptors(rng, 50), descriptors(rng, 99), np.array([0, 1, 30, 47, 99])
    cells = rng.integers(0, 4, (50, 2))
    allowed = (cells[..., None] == np.repeat(np.arange(4), np.diff(starts))).any(axis=1)
    found = hamming.nearest_within(hamming.lanes(query), hamming.lanes(pool), starts, cells)
    np.testing.assert_array_equal(found, np.where(allowed, distances(query, pool), 999).argmin(1))


def test_matches_are_mutual_and_pass_the_ratio_test():
    rng = np.random.default_rng(2)
    second = descriptors(rng, 100)
    first = noisy(rng, second[rng.integers(0, 100, 120)], 0.36)
    table = distances(first, second)
    expected = [
        (row, bits.argmin())
        for row, bits in enumerate(table)
        if table[:, bits.argmin()].argmin() == row and bits.min() < 0.9 * np.sort(bits)[1]
    ]
    assert 30 < len(expected) < 90
    assert list(zip(*hamming.match(first, second), strict=True)) == expected
    assert len(hamming.match(first[:0], second)[0]) == len(hamming.match(first, second[:1])[0]) == 0


def test_matching_among_allowed_partners_is_a_search_of_those_alone():
    rng = np.random.default_rng(0)
    first = rng.integers(0, 256, (60, 32), np.uint8)
    second = np.vstack([first ^ (rng.random(first.shape) < 0.3).astype(np.uint8)] * 2)
    allowed = np.zeros((60, 120), bool)
    allowed[:50, 60:] = True
    assert not len(hamming.match(first, second)[0]), "every partner has a twin"
    ours, theirs = hamming.match(first, second, allowed=allowed)
    assert (ours.tolist(), theirs.tolist()) == (list(range(50)), list(range(60, 110)))
    assert not len(hamming.match(first, second, allowed=allowed & False)[0])
