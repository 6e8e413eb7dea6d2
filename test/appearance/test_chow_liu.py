import itertools

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.stats import entropy
from support.made_words import correlated, words_of

from catslam_ros.appearance.chow_liu import learn_tree, marginals


def mutual_information(first, second):
    joint = np.bincount(2 * first + second, minlength=4).reshape(2, 2) / len(first)
    return entropy(joint.ravel(), np.outer(joint.sum(axis=1), joint.sum(axis=0)).ravel())


@pytest.mark.parametrize("seed", range(3))
def test_the_tree_is_a_maximum_spanning_tree(seed):
    size = 20
    table = correlated(np.random.default_rng(seed), 400, size)
    information = np.zeros((size, size))
    for a, b in itertools.combinations(range(size), 2):
        information[a, b] = information[b, a] = mutual_information(table[:, a], table[:, b])
    best = information[minimum_spanning_tree(10 - information).nonzero()].sum()
    parents = learn_tree(words_of(table), size).parents
    assert np.sum(parents == np.arange(size)) == 1
    assert connected_components(np.eye(size)[parents], directed=False)[0] == 1
    assert information[np.arange(size), parents].sum() == pytest.approx(best, rel=1e-9)


def test_words_in_no_image_or_in_all_stay_independent():
    table = correlated(np.random.default_rng(0), 100, 8)
    table[:, 0], table[:, 5] = False, True
    tree = learn_tree(words_of(table), 8)
    assert np.flatnonzero(np.isin(tree.parents, [0, 5])).tolist() == [0, 5]
    assert (tree.lifts[:, [0, 5]] == 1).all()
    assert marginals(words_of(table), 8)[[0, 5]] == pytest.approx([0.5 / 101, 100.5 / 101])
    assert learn_tree(words_of(np.zeros((4, 3))), 3).parents.tolist() == [0, 1, 2]
