"""The map's patch features. Their summaries are in memory, and their tokens in the map file."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from catslam_ros.appearance.hamming import popcount
from catslam_ros.appearance.patch_matching import PatchStatistics
from catslam_ros.appearance.patches import SUMMARY_SIZE
from catslam_ros.arrays import Array, Growing
from catslam_ros.recognition.rows import Row, Rows
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary, Patches
from catslam_ros.runtime.kernels import njit

FetchPatches: TypeAlias = Callable[[Sequence[KeyframeIndex]], Sequence[Patches | None]]
"""Reads the patches of these keyframes from the map."""

CACHED = 256
SAMPLED = 64
"""A saved map's statistics are taken from so many of its keyframes."""
SHORTLIST = 256
MEAN_KEYFRAMES = 20
"""The running means are over about so many keyframes."""
_LANES = SUMMARY_SIZE // 64


class PatchMap:
    """The patch features of the database's keyframes, by row."""

    def __init__(self, fetch: FetchPatches, rows: Rows) -> None:
        self.index = PatchIndex()
        self.statistics = PatchStatistics()
        self._fetch = fetch
        self._rows = rows
        self._cache: OrderedDict[Row, Patches] = OrderedDict()
        self._unlearnt: list[Row] = []

    def append(self, row: Row, kept: Keyframe | KeyframeSummary) -> None:
        if (summary := kept.patch_summary) is None:
            return
        self.index.append(row, summary)
        if isinstance(kept, Keyframe) and kept.patches:
            self.statistics.add(kept.patches)
            self._remember(row, kept.patches)
        else:
            self._unlearnt.append(row)

    def learn_saved(self) -> None:
        """Take in the statistics of the keyframes that came from a saved map, if not yet done."""
        if sample := self.get(self._unlearnt[:: -(-len(self._unlearnt) // SAMPLED) or 1]):
            self._unlearnt = []
            for patches in sample.values():
                self.statistics.add(patches)

    def get(self, rows: Sequence[Row]) -> dict[Row, Patches]:
        """Of those rows that have any, with at most one request to the map."""
        known = self.index.rows
        if not len(known):
            return {}
        slots = np.minimum(known.searchsorted(np.array(rows, known.dtype)), len(known) - 1)
        rows = [row for row, other in zip(rows, known[slots], strict=True) if row == other]
        found = {row: self._cache[row] for row in rows if row in self._cache}
        if missing := [row for row in rows if row not in found]:
            fetched = self._fetch([self._rows.index(row) for row in missing])
            found |= {row: one for row, one in zip(missing, fetched, strict=False) if one}
        for row, patches in found.items():
            self._remember(row, patches)
        return {row: found[row] for row in rows if row in found}

    def _remember(self, row: Row, patches: Patches) -> None:
        self._cache[row] = patches
        self._cache.move_to_end(row)
        if len(self._cache) > CACHED:
            self._cache.popitem(last=False)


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
    """

    def __init__(self) -> None:
        self._rows = Growing(np.int32)
        self._centred = Growing(np.int8, SUMMARY_SIZE)
        self._codes = Growing(np.uint64, _LANES)
        self._first: list[Array] = []
        self._mean = np.zeros(SUMMARY_SIZE)
        self._total = np.zeros(SUMMARY_SIZE)
        self._query_mean: Array | None = None

    @property
    def rows(self) -> Array:
        """The database's rows that have patch features, ascending."""
        return self._rows.rows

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

    def ranked(self, summary: Array, last: Row) -> Array:
        """Up to `SHORTLIST` rows, none after `last`, best first. Ask once for each keyframe."""
        codes = self._codes.rows[: self.rows.searchsorted(np.int32(last), "right")]
        if not len(codes):
            return np.zeros(0, int)
        mean = self._total / len(self._rows) if self._query_mean is None else self._query_mean
        self._query_mean = mean + (summary - mean) / MEAN_KEYFRAMES
        centred = (summary - mean).astype(np.float32)
        count = min(SHORTLIST, len(codes))
        near = np.sort(np.partition(_keys(codes, _signs(centred)), count - 1)[:count] & 0xFFFFFFFF)
        others = self._centred.rows[near].astype(np.float32)
        cosines = others @ centred / np.sqrt(np.einsum("ij,ij->i", others, others) + 1)
        return np.asarray(self.rows[near[np.argsort(-cosines, kind="stable")]])


def _signs(centred: Array) -> Array:
    return np.packbits(centred > 0, axis=-1).view(np.uint64)
