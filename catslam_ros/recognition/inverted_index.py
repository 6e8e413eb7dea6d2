"""Which keyframes share the most words with an image, for a bounded amount of work."""

import numpy as np

from catslam_ros.arrays import Array, Growing
from catslam_ros.recognition.rows import Row
from catslam_ros.runtime.kernels import njit

MAX_WORDS_PER_KEYFRAME = 512
MAX_POSTINGS_PER_QUERY = 40_000
_PER_BLOCK = 15  # With the link to the word's previous block, one cache line.


@njit("void(i4[:, ::1], i4[::1], i4[::1], u2[::1], i8, i8)", cache=True)
def _insert(
    blocks: Array, heads: Array, counts: Array, words: Array, keyframe: int, free: int
) -> None:
    for word in words:
        slot = counts[word] % _PER_BLOCK
        if slot == 0:
            blocks[free, _PER_BLOCK], heads[word] = heads[word], free
            free += 1
        blocks[heads[word], slot] = keyframe
        counts[word] += 1


@njit("i8[::1](i4[:, ::1], i4[::1], i4[::1], u2[::1], f4[::1], f4[::1], i8)", cache=True)
def _vote(
    blocks: Array,
    heads: Array,
    counts: Array,
    words: Array,
    weights: Array,
    votes: Array,
    last: int,
) -> Array:
    """Add each word's weight to its keyframes up to `last`. Returns those with several votes."""
    several = np.empty(MAX_POSTINGS_PER_QUERY, np.int64)
    found = 0
    # All the words' chains are followed a link at a time, so that their cache misses overlap.
    rows = np.flatnonzero(counts[words] > 0)
    current = heads[words]
    filled = (counts[words] - 1) % _PER_BLOCK + 1
    following = current.copy()
    alive = len(rows)
    while alive:
        for row in rows[:alive]:
            following[row] = blocks[current[row], _PER_BLOCK]
        remaining = 0
        for row in rows[:alive]:
            block, weight = current[row], weights[row]
            for slot in range(filled[row]):
                keyframe = blocks[block, slot]
                before = votes[keyframe]
                # The sign marks a keyframe that has one vote so far.
                votes[keyframe] = abs(before) + weight if before else -weight
                several[found] = keyframe
                found += (before < 0) & (keyframe <= last)
            current[row], filled[row], rows[remaining] = following[row], _PER_BLOCK, row
            remaining += following[row] >= 0
        alive = remaining
    return several[:found]


class InvertedIndex:
    """An inverted index from words to keyframes, with votes weighted by rarity (IDF)."""

    def __init__(self, vocabulary_size: int) -> None:
        self._blocks = Growing(np.int32, _PER_BLOCK + 1)
        self._heads = np.full(vocabulary_size, -1, np.int32)
        self._counts = np.zeros(vocabulary_size, np.int32)
        self._keyframes = 0

    def append(self, words: Array) -> None:
        """Add the next keyframe. If it has too many words, the last ones are indexed."""
        words = words[-MAX_WORDS_PER_KEYFRAME:]
        free = len(self._blocks)
        self._blocks.add(int(np.count_nonzero(self._counts.take(words) % _PER_BLOCK == 0)))
        _insert(self._blocks.rows, self._heads, self._counts, words, self._keyframes, free)
        self._keyframes += 1

    def best(self, words: Array, last: Row, count: int) -> Array:
        """Up to `count` rows, none after `last`, best first. The rarest words vote."""
        counts = self._counts.take(words)
        order = np.argsort(counts, kind="stable")
        order = order[counts[order].cumsum() <= MAX_POSTINGS_PER_QUERY]
        words = words[order]
        rarity = np.log((self._keyframes + 2) / (counts[order] + 1), dtype=np.float32)
        votes = np.zeros(self._keyframes, np.float32)
        found = _vote(self._blocks.rows, self._heads, self._counts, words, rarity, votes, last)
        if len(found) > count:
            found = found[np.argpartition(-votes[found], count)[:count]]
        return np.asarray(found[np.argsort(-votes[found], kind="stable")])
