"""Two ways to choose words among binary descriptors."""

from bisect import bisect_left

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Array
from catslam_ros.runtime.kernels import njit

PROBES = 6


class WordIndex:
    """An approximate nearest-word index: words are grouped in cells, and a query visits a few."""

    def __init__(self, words: Array, cell_centres: Array, cell_starts: Array) -> None:
        """`words` are in cell order, cell c being `words[cell_starts[c]:cell_starts[c + 1]]`."""
        self.words = words
        self.cell_centres = cell_centres
        self.cell_starts = cell_starts
        self._words = hamming.lanes(words)
        self._centres = hamming.lanes(cell_centres)

    @classmethod
    def build(cls, words: Array, rng: np.random.Generator) -> "WordIndex":
        """Index `words`, which changes their order."""
        centres = words[rng.choice(len(words), int(np.sqrt(2 * len(words))) or 1, replace=False)]
        for _ in range(4):
            centres = _majorities(words, _exactly_nearest(words, centres))
        cells = _exactly_nearest(words, centres)
        used, sizes = np.unique(cells, return_counts=True)
        return cls(words[np.argsort(cells, kind="stable")], centres[used], np.r_[0, sizes.cumsum()])

    def nearest(self, descriptors: Array) -> Array:
        query = hamming.lanes(descriptors)
        cells = hamming.nearest(query, self._centres, PROBES)
        return hamming.nearest_within(query, self._words, self.cell_starts, cells)


def _exactly_nearest(descriptors: Array, centres: Array) -> Array:
    return hamming.nearest(hamming.lanes(descriptors), hamming.lanes(centres), 1).ravel()


@njit("u1[:, ::1](u1[:, ::1], i8[::1])", cache=True)
def _majorities(descriptors: Array, labels: Array) -> Array:
    """The bitwise majority of each cluster that has members: its centre in Hamming space."""
    sizes = np.bincount(labels)
    votes = np.zeros((len(sizes), hamming.BITS), np.int32)
    for row, label in enumerate(labels):
        for bit in range(hamming.BITS):
            votes[label, bit] += descriptors[row, bit >> 3] >> (bit & 7) & 1
    used = np.flatnonzero(sizes)
    centres = np.zeros((len(used), 32), np.uint8)
    for row, label in enumerate(used):
        for bit in range(hamming.BITS):
            edge = (bit + label) & 1  # Neither value is favoured.
            if 2 * votes[label, bit] + edge > sizes[label]:
                centres[row, bit >> 3] |= 1 << (bit & 7)
    return centres


def k_means(descriptors: Array, count: int, rng: np.random.Generator) -> WordIndex:
    """At most `count` words, by Lloyd's iterations with majority centres."""
    distinct = np.unique(descriptors.view("V32")).view(np.uint8).reshape(-1, 32)
    index = WordIndex.build(rng.permutation(distinct)[:count], rng)
    for _ in range(8):
        index = WordIndex.build(_majorities(descriptors, index.nearest(descriptors)), rng)
    return index


@njit("i8[::1](u8[:, ::1], i8, i8)", cache=True)
def _leaders(rows: Array, radius: int, most: int) -> Array:
    """Rows further than `radius` from every earlier leader. Stops once there are over `most`."""
    pool = np.empty((4, most + 1), np.uint64)
    leaders = np.empty(most + 1, np.int64)
    count = 0
    for row in range(rows.shape[1]):
        descriptor = hamming.column(rows, row)
        least = hamming.BITS + 1
        for start in range(0, count, 1024):
            for i in range(np.uint64(start), np.uint64(min(start + 1024, count))):
                least = min(least, hamming.distance(descriptor, pool, i))
            if least <= radius:
                break
        if least > radius:
            pool[:, count], leaders[count] = rows[:, row], row
            count += 1
            if count > most:
                break
    return leaders[:count]


def sequential(descriptors: Array, count: int, rng: np.random.Generator) -> WordIndex:
    """At most `count` words, by the paper's modified sequential clustering.

    A descriptor beyond a radius from every word founds a new one; a second pass moves each word to
    the centre of its members (Teynor and Burkhardt 2007). The radius is the least that fits.
    """
    shuffled = rng.permutation(descriptors)
    rows = hamming.lanes(shuffled)
    radii = range(hamming.BITS)
    least = bisect_left(radii, True, key=lambda radius: len(_leaders(rows, radius, count)) <= count)
    leaders = WordIndex.build(shuffled[_leaders(rows, least, count)], rng)
    return WordIndex.build(_majorities(descriptors, leaders.nearest(descriptors)), rng)
