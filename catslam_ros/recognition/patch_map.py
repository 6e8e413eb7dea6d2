"""The map's patch features. Their summaries are in memory, and their tokens in the map file."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from catslam_ros.appearance.patch_matching import PatchStatistics
from catslam_ros.recognition.patch_index import PatchIndex
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, Patches

FetchPatches: TypeAlias = Callable[[Sequence[int]], Sequence[Patches | None]]
"""Reads the patches of these keyframes from the map."""

CACHED = 256
SAMPLED = 64
"""A saved map's statistics are taken from so many of its keyframes."""


class PatchMap:
    """The patch features of the database's keyframes, by row."""

    def __init__(self, fetch: FetchPatches, indices: Sequence[int]) -> None:
        """`indices` is the database's own list of each row's keyframe index."""
        self.index, self.statistics = PatchIndex(), PatchStatistics()
        self._fetch, self._indices = fetch, indices
        self._cache: OrderedDict[int, Patches] = OrderedDict()
        self._unlearnt: list[int] = []

    def append(self, row: int, place: Keyframe | KeyframeSummary) -> None:
        if (summary := place.patch_summary) is None:
            return
        self.index.append(row, summary)
        if isinstance(place, Keyframe) and place.patches:
            self.statistics.add(place.patches)
            self._remember(row, place.patches)
        else:
            self._unlearnt.append(row)

    def learn_saved(self) -> None:
        """Take in the statistics of the keyframes that came from a saved map, if not yet done."""
        if sample := self.get(self._unlearnt[:: -(-len(self._unlearnt) // SAMPLED) or 1]):
            self._unlearnt = []
            for patches in sample.values():
                self.statistics.add(patches)

    def get(self, rows: Sequence[int]) -> dict[int, Patches]:
        """Of those rows that have any, with at most one request to the map."""
        known = self.index.rows
        if not len(known):
            return {}
        slots = np.minimum(known.searchsorted(np.array(rows, known.dtype)), len(known) - 1)
        rows = [row for row, other in zip(rows, known[slots], strict=True) if row == other]
        found = {row: self._cache[row] for row in rows if row in self._cache}
        if missing := [row for row in rows if row not in found]:
            fetched = self._fetch([self._indices[row] for row in missing])
            found |= {row: one for row, one in zip(missing, fetched, strict=False) if one}
        for row, patches in found.items():
            self._remember(row, patches)
        return {row: found[row] for row in rows if row in found}

    def _remember(self, row: int, patches: Patches) -> None:
        self._cache[row] = patches
        self._cache.move_to_end(row)
        if len(self._cache) > CACHED:
            self._cache.popitem(last=False)
