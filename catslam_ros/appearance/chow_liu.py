"""The Chow-Liu tree: each word's strongest dependency on another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

SMOOTHING_IMAGES = 2.0
"""How many images' worth of the marginal each conditional starts from."""


@dataclass(frozen=True, eq=False)
class Tree:
    """A Chow-Liu tree over the words."""

    parents: Array
    """A root is its own parent."""
    lifts: Array
    """The factor on a word's odds when its parent is absent (row 0) or present (row 1)."""

    @classmethod
    def independent(cls, size: int) -> "Tree":
        """No dependencies: naive Bayes."""
        return cls(np.arange(size, dtype=np.int32), np.ones((2, size), np.float32))


def odds(probability: Array) -> Array:
    return np.asarray(probability / (1 - probability))


def occurrences(images: Sequence[Array], size: int) -> sparse.csr_matrix:
    """A row for each image's words, with a 1 in each word's column."""
    starts = np.r_[0, np.cumsum([len(words) for words in images])]
    values = np.ones(starts[-1], np.int32), np.concatenate(images).astype(np.int32), starts
    return sparse.csr_matrix(values, shape=(len(images), size))


def marginals(images: Sequence[Array], size: int) -> Array:
    """The share of images with each word, never 0 or 1."""
    counts = np.bincount(np.concatenate(images), minlength=size)
    return np.asarray((counts + 0.5) / (len(images) + 1))


@njit("i4[::1](i4[::1], i4[::1], i4[::1], i4[::1])", cache=True)
def _span(row_starts: Array, row_words: Array, word_starts: Array, word_rows: Array) -> Array:
    """Prim's maximum spanning tree under mutual information, a row of pair counts at a time."""
    total, size = len(row_starts) - 1, len(word_starts) - 1
    counts = word_starts[1:] - word_starts[:-1]
    whole = np.arange(total + 1.0)
    entropy = whole * np.log(np.maximum(whole, 1))
    alone = entropy[counts] + entropy[total - counts]
    parents = np.arange(size).astype(np.int32)
    gains = np.full(size, -1.0)
    outside = np.flatnonzero((counts > 0) & (counts < total))
    together = np.zeros(size, np.int32)
    newest = 0
    for remaining in range(len(outside) - 1, 0, -1):
        word = outside[newest]
        outside[newest] = outside[remaining]
        together[:] = 0
        for row in word_rows[word_starts[word] : word_starts[word + 1]]:
            for other in row_words[row_starts[row] : row_starts[row + 1]]:
                together[other] += 1
        mine = counts[word]
        rest = entropy[total] - alone[word]
        best = -1.0
        for slot in range(remaining):
            other = outside[slot]
            both, theirs = together[other], counts[other]
            joint = entropy[both] + entropy[mine - both] + entropy[theirs - both]
            information = joint + entropy[total - mine - theirs + both] - alone[other] + rest
            if information > gains[other]:
                gains[other], parents[other] = information, word
            if gains[other] > best:
                best = gains[other]
                newest = slot
    return parents


def learn_tree(images: Sequence[Array], size: int) -> Tree:
    """Words that are in no image, or in all, carry no information and stay roots."""
    by_image = occurrences(images, size)
    by_word = by_image.tocsc()
    parents = _span(by_image.indptr, by_image.indices, by_word.indptr, by_word.indices)
    counts = np.diff(by_word.indptr)
    prior = marginals(images, size)
    both = np.asarray(by_word.multiply(by_word[:, parents]).sum(axis=0))[0]
    seen = np.array([counts - both, both])
    chances = np.array([len(images) - counts[parents], counts[parents]])
    lifts = odds((seen + SMOOTHING_IMAGES * prior) / (chances + SMOOTHING_IMAGES)) / odds(prior)
    lifts[:, parents == np.arange(size)] = 1.0
    return Tree(parents, lifts.astype(np.float32))
