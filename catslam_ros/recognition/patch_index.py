"""Which keyframes' pooled patch features are most like an image's."""

import numpy as np
from numba import njit

from catslam_ros.appearance.hamming import popcount
from catslam_ros.appearance.patches import SUMMARY_SIZE
from catslam_ros.arrays import Array
from catslam_ros.buffers import Growing

SHORTLIST = 256
_ROWS_AT_ONCE = 4096
_LANES = SUMMARY_SIZE // 64


@njit("i8[::1](u8[:, ::1], u8[::1], i8)", cache=True, nogil=True)
def _shortlist(codes: Array, code: Array, count: int) -> Array:
    """The rows of the `count` nearest codes, in no order, by a counting selection."""
    distances, tally = np.empty(len(codes), np.uint16), np.zeros(SUMMARY_SIZE + 1, np.int64)
    for row in range(len(codes)):
        bits = 0
        for lane in range(_LANES):
            bits += popcount(codes[row, lane] ^ code[lane])
        distances[row] = bits
        tally[bits] += 1
    limit = np.searchsorted(tally.cumsum(), count)
    ties = count - tally[:limit].sum()
    rows, found = np.empty(count, np.int64), 0
    for row in range(len(codes)):
        if distances[row] < limit or (distances[row] == limit and ties > 0):
            ties -= distances[row] == limit
            rows[found] = row
            found += 1
    return rows[:found]


class PatchIndex:
    """An index of summaries less their mean: searched by their signs, and ranked by cosine."""

    def __init__(self) -> None:
        self._rows = Growing(np.int32)
        self._summaries = Growing(np.int8, SUMMARY_SIZE)
        self._codes = Growing(np.uint64, _LANES)
        self._mean = np.zeros(SUMMARY_SIZE, np.float32)

    @property
    def rows(self) -> Array:
        """The database's rows that have patch features, ascending."""
        return self._rows.rows

    def append(self, row: int, summary: Array) -> None:
        self._rows.append(row)
        self._summaries.append(summary)
        self._codes.append(self._signs(summary))
        # The mean is taken anew whenever the map has doubled, which costs little on average.
        if len(self._rows).bit_count() == 1:
            summaries = self._summaries.rows
            self._mean = summaries.mean(axis=0, dtype=np.float32)
            for start in range(0, len(summaries), _ROWS_AT_ONCE):
                part = slice(start, start + _ROWS_AT_ONCE)
                self._codes.rows[part] = self._signs(summaries[part])

    def ranked(self, summary: Array, last: int) -> Array:
        """Up to `SHORTLIST` rows, none after `last`, best first."""
        codes = self._codes.rows[: self.rows.searchsorted(np.int32(last), "right")]
        near = _shortlist(codes, self._signs(summary), min(SHORTLIST, len(codes)))
        others = self._summaries.rows[near] - self._mean
        lengths = np.sqrt(np.einsum("ij,ij->i", others, others))
        cosines = others @ (summary - self._mean) / np.maximum(lengths, 1e-6)
        return np.asarray(self.rows[near[np.argsort(-cosines, kind="stable")]])

    def _signs(self, summaries: Array) -> Array:
        return np.packbits(summaries > self._mean, axis=-1).view(np.uint64)
