"""Which keyframes' pooled patch features are most like an image's."""

import numpy as np

from catslam_ros.appearance.hamming import popcount
from catslam_ros.appearance.patches import SUMMARY_SIZE
from catslam_ros.arrays import Array, Growing
from catslam_ros.runtime.kernels import njit

SHORTLIST = 256
RECENT = 20
"""The running means are over about so many keyframes."""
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
    """An index of summaries, searched by their signs and then ranked by cosine.

    Each is taken less the running mean of its own drive. That mean holds the light, so without it
    one night view would find other night views, and not its own place by day.
    """

    def __init__(self) -> None:
        self._rows = Growing(np.int32)
        self._centred = Growing(np.int8, SUMMARY_SIZE)
        self._codes = Growing(np.uint64, _LANES)
        self._first: list[Array] = []
        self._mean, self._total = np.zeros(SUMMARY_SIZE), np.zeros(SUMMARY_SIZE)
        self._query_mean: Array | None = None

    @property
    def rows(self) -> Array:
        """The database's rows that have patch features, ascending."""
        return self._rows.rows

    def append(self, row: int, summary: Array) -> None:
        self._rows.append(row)
        self._centred.add(1)
        self._codes.add(1)
        self._total += summary
        self._mean += (summary - self._mean) / min(len(self._rows), RECENT)
        changed = [summary]
        if len(self._first) < RECENT:  # The first ones had too few before them for a mean.
            changed = self._first = [*self._first, summary]
        centred = np.array(changed) - self._mean
        self._centred.rows[-len(changed) :] = np.clip(np.rint(centred), -127, 127)
        self._codes.rows[-len(changed) :] = _signs(centred)

    def ranked(self, summary: Array, last: int) -> Array:
        """Up to `SHORTLIST` rows, none after `last`, best first. Ask once for each keyframe."""
        codes = self._codes.rows[: self.rows.searchsorted(np.int32(last), "right")]
        if not len(codes):
            return np.zeros(0, int)
        mean = self._total / len(self._rows) if self._query_mean is None else self._query_mean
        self._query_mean = mean + (summary - mean) / RECENT
        centred = (summary - mean).astype(np.float32)
        near = _shortlist(codes, _signs(centred), min(SHORTLIST, len(codes)))
        others = self._centred.rows[near].astype(np.float32)
        cosines = others @ centred / np.sqrt(np.einsum("ij,ij->i", others, others) + 1)
        return np.asarray(self.rows[near[np.argsort(-cosines, kind="stable")]])


def _signs(centred: Array) -> Array:
    return np.packbits(centred > 0, axis=-1).view(np.uint64)
