"""Random descriptors and word sets, and the plain Hamming distance."""

import numpy as np


def descriptors(rng, count):
    return rng.integers(0, 256, (count, 32), dtype=np.uint8)


def noisy(rng, rows, flip_chance):
    return rows ^ np.packbits(rng.random((len(rows), 256)) < flip_chance, axis=1)


def distances(first, second):
    return np.unpackbits(first[:, None] ^ second, axis=2).sum(axis=2, dtype=int)


def correlated(rng, images, size):
    """A table of images by words, in which most words tend to follow an earlier one."""
    table = rng.random((images, size)) < rng.uniform(0.01, 0.2, size)
    for word in range(1, size):
        follows = rng.random(images) < rng.uniform(0, 0.8)
        table[follows, word] = table[follows, rng.integers(word)]
    return table


def words_of(table):
    return [np.flatnonzero(row).astype(np.uint16) for row in table]
