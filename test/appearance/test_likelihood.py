from types import SimpleNamespace

import numpy as np
import pytest
from support.made_words import correlated, words_of

from catslam_ros.appearance import chow_liu
from catslam_ros.appearance.likelihood import EXISTENCE_RANGE, LearntWordModel, WordModel
from catslam_ros.recognition.appearance_map import AppearanceMap

SIZE = 300


def bernoulli(chance, value):
    return chance if value else 1 - chance


class Dense:
    """A dense reference likelihood.

    Eq. 30, 36 and 37 word by word, with FAB-MAP's detector (Cummins and Newman 2008).
    """

    def __init__(self, training, parents, miss):
        self.parents, self.detects = parents, {0: 0.0, 1: 1 - miss}
        self.marginal = (training.sum(axis=0) + 0.5) / (len(training) + 1)
        self.prior = np.clip(self.marginal / (1 - miss), *EXISTENCE_RANGE)
        self.conditional, extra = {}, chow_liu.SMOOTHING_IMAGES
        for q, z_p in np.ndindex(SIZE, 2):
            cases = training[training[:, parents[q]] == z_p, q]
            self.conditional[q, z_p] = (cases.sum() + extra * self.marginal[q]) / (
                len(cases) + extra
            )

    def existence(self, image):
        """p(e = 1 | Z), by Bayes."""
        there, not_there = (np.where(image, self.detects[e], 1 - self.detects[e]) for e in (1, 0))
        return there * self.prior / (there * self.prior + not_there * (1 - self.prior))

    def between(self, images, t):
        """Eq. 30, with eq. 20's weights: the paper prints them swapped."""
        before, after = (self.existence(images[int(k)]) for k in (np.floor(t), np.ceil(t)))
        return (1 - t % 1) * before + t % 1 * after

    def detector(self, q, z, e, z_p):
        """p(z_q | e_q, z_p)."""
        if self.parents[q] == q:
            return bernoulli(self.detects[e], z)
        alpha, beta = (
            bernoulli(self.marginal[q], not value)
            * bernoulli(self.detects[e], value)
            * bernoulli(self.conditional[q, z_p], value)
            for value in (not z, z)
        )
        return beta / (alpha + beta)

    def log_likelihood(self, image, existence):
        total = 0.0
        for q in range(SIZE):
            z, z_p = int(image[q]), int(image[self.parents[q]])
            terms = (self.detector(q, z, s, z_p) * bernoulli(existence[q], s) for s in (0, 1))
            total += np.log(sum(terms))
        return total


@pytest.mark.parametrize(
    ("with_tree", "miss"), [(True, 0.9), (True, 0.61), (True, 0.1), (False, 0.9)]
)
def test_the_sparse_likelihood_equals_the_dense_one(with_tree, miss):
    rng = np.random.default_rng(0)
    training, places = np.split(correlated(rng, 409, SIZE), [400])
    training[:, 7] = False
    for k in range(1, len(places)):
        places[k] |= places[k - 1] & (rng.random(SIZE) < 0.6)
    places[3], places[5], places[6] = False, places[4], True
    tree = chow_liu.Tree.independent(SIZE)
    if with_tree:
        tree = chow_liu.learn_tree(words_of(training), SIZE)
        assert np.sum(tree.parents != np.arange(SIZE)) > 0.9 * SIZE
    model = WordModel(chow_liu.marginals(words_of(training), SIZE), tree, miss)
    dense, appearance = Dense(training, tree.parents, miss), AppearanceMap()
    for words in words_of(places):
        appearance.append(words)
    positions = np.r_[np.arange(9), np.arange(8) + rng.random(8), 1e-9, 8 - 1e-9]
    for image in (places[2] ^ (rng.random(SIZE) < 0.05), places[3], places[6], training[0]):
        expected = [dense.log_likelihood(image, dense.between(places, t)) for t in positions]
        expected -= dense.log_likelihood(image, dense.prior)
        found = appearance.log_likelihoods(model.observe(words_of([image])[0]), positions)
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_learnt_statistics_blend_the_vocabulary_s_with_the_robot_s():
    tree, words = chow_liu.Tree.independent(3), np.array([0, 1], np.uint16)
    vocabulary = SimpleNamespace(marginals=np.full(3, 0.01), weight=20)
    learnt = LearntWordModel(vocabulary, tree, 0.5)
    for _ in range(10):
        learnt.learn(words[:1])
    expected = WordModel(np.array([10.2, 0.2, 0.2]) / 30, tree, 0.5).observe(words)
    np.testing.assert_allclose(learnt.observe(words).gains, expected.gains, rtol=1e-6)
    assert learnt.observe(words).log_blank == pytest.approx(expected.log_blank)
    assert (vocabulary.marginals == 0.01).all()
