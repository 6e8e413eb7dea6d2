"""The summaries of the map's patch features, and the searches among them."""

from collections import deque

import numpy as np

from catslam_ros.appearance.hamming import popcount
from catslam_ros.appearance.patches import SUMMARY_SIZE
from catslam_ros.arrays import Array, Growing
from catslam_ros.recognition.rows import Row
from catslam_ros.runtime.kernels import njit

SHORTLIST = 256
MAX_SEARCHED = 16_384
"""A larger map is searched a part at each keyframe, so that the cost stays flat."""
MEAN_KEYFRAMES = 20
"""The running means are over about so many keyframes."""
CONTRAST_KEYFRAMES = 3
"""A contrast is a summary less the mean of its neighbours: so many on each side, or behind."""
_CONTRAST_SCALE = 640
_LANES = SUMMARY_SIZE // 64


@njit("f8[::1](i1[:, ::1], i8[::1], f4[::1])", cache=True, nogil=True, fastmath=True)
def _products(table: Array, slots: Array, vector: Array) -> Array:
    products = np.empty(len(slots))
    for i, slot in enumerate(slots):
        total = np.float32(0)
        for column in range(len(vector)):
            total += np.float32(table[slot, column]) * vector[column]
        products[i] = total
    return products


@njit("i8[::1](u8[:, ::1], u8[::1])", cache=True, nogil=True)
def _keys(codes: Array, code: Array) -> Array:
    """Each code's Hamming distance in the upper half of an integer, and its slot in the lower."""
    keys = np.arange(len(codes))
    for slot in range(len(codes)):
        for lane in range(_LANES):
            keys[slot] += popcount(codes[slot, lane] ^ code[lane]) << 32
    return keys


class PatchIndex:
    """An index of pooled patch features, searched by their signs and then ranked by cosine.

    Each is taken less the running mean of its own drive. That mean holds the light, so without it
    one night view would find other night views, and not its own place by day.

    A slot is a keyframe's number among those that have patches.
    """

    def __init__(self) -> None:
        self._rows = Growing(np.int32)
        self._centred = Growing(np.int8, SUMMARY_SIZE)
        self._codes = Growing(np.uint64, _LANES)
        self._first: list[Array] = []
        self._mean = np.zeros(SUMMARY_SIZE)
        self._total = np.zeros(SUMMARY_SIZE)
        self._query_mean: Array | None = None
        self._contrasts = Growing(np.int8, SUMMARY_SIZE)
        self._latest = deque[Array](maxlen=2 * CONTRAST_KEYFRAMES + 1)
        self._recent_mean: Array | None = None
        self._query_contrast = np.zeros(SUMMARY_SIZE)
        self._searches = 0

    @property
    def rows(self) -> Array:
        """The database's rows that have patch features, ascending."""
        return self._rows.rows

    def count_to(self, last: Row) -> int:
        """How many of the rows up to this one have patches."""
        return int(self.rows.searchsorted(np.int32(last), "right"))

    def slot_of(self, row: Row) -> int:
        return self.count_to(row) - 1

    def slots_at(self, positions: Array) -> Array:
        """The continuous slots of continuous rows."""
        after = self.rows.searchsorted(positions.astype(np.int32), "right")
        after = after.clip(1, len(self.rows) - 1)
        low, high = self.rows[after - 1], self.rows[after]
        return np.asarray(after - 1 + ((positions - low) / (high - low)).clip(0, 1))

    def slots_near(self, row: Row) -> Array:
        """The nearest slot to a row, and those on either side."""
        slot = round(self.slots_at(np.array([row]))[0])
        return np.arange(max(slot - 1, 0), min(slot + 2, len(self.rows)))

    def append(self, row: Row, summary: Array) -> None:
        self._rows.append(row)
        self._centred.add(1)
        self._codes.add(1)
        self._total += summary
        self._mean += (summary - self._mean) / min(len(self._rows), MEAN_KEYFRAMES)
        changed = [summary]
        if len(self._first) < MEAN_KEYFRAMES:  # The first ones had too few before them for a mean.
            changed = self._first = [*self._first, summary]
        centred = np.array(changed) - self._mean
        self._centred.rows[-len(changed) :] = np.clip(np.rint(centred), -127, 127)
        self._codes.rows[-len(changed) :] = _signs(centred)
        self._contrasts.add(1)
        self._latest.append(summary)
        latest = np.array(self._latest, np.float32)
        for age in range(1, min(CONTRAST_KEYFRAMES + 1, len(latest)) + 1):
            contrast = _unit(latest[-age] - latest[-age - CONTRAST_KEYFRAMES :].mean(axis=0))
            self._contrasts.rows[-age] = np.rint(_CONTRAST_SCALE * contrast).clip(-127, 127)

    def ranked(self, summary: Array, last: Row) -> Array:
        """Up to `SHORTLIST` rows, none after `last`, best first. Ask once for each keyframe."""
        recent = summary.astype(float) if self._recent_mean is None else self._recent_mean
        self._query_contrast = _unit(summary - recent)
        self._recent_mean = recent + (summary - recent) / CONTRAST_KEYFRAMES
        if not (end := self.count_to(last)):
            return np.zeros(0, int)
        parts = -(-end // MAX_SEARCHED)
        self._searches += 1
        start, end = ((self._searches % parts + n) * end // parts for n in (0, 1))
        codes = self._codes.rows[start:end]
        mean = self._total / len(self._rows) if self._query_mean is None else self._query_mean
        self._query_mean = mean + (summary - mean) / MEAN_KEYFRAMES
        centred = (summary - mean).astype(np.float32)
        count = min(SHORTLIST, len(codes))
        near = np.sort(np.partition(_keys(codes, _signs(centred)), count - 1)[:count] & 0xFFFFFFFF)
        near += start
        others = self._centred.rows[near].astype(np.float32)
        cosines = others @ centred / np.sqrt(np.einsum("ij,ij->i", others, others) + 1)
        return np.asarray(self.rows[near[np.argsort(-cosines, kind="stable")]])

    def contrast_cosines(self, slots: Array) -> Array:
        """Between these slots and the summary that was last ranked.

        What changes from one view to the next is much the same in any light or season.
        """
        query = (self._query_contrast / _CONTRAST_SCALE).astype(np.float32)
        return _products(self._contrasts.rows, slots, query)


def _unit(vector: Array) -> Array:
    return vector / max(float(np.linalg.norm(vector)), 1e-6)


def _signs(centred: Array) -> Array:
    return np.packbits(centred > 0, axis=-1).view(np.uint64)
