"""The map's patch features. Their summaries are in memory, and their tokens in the map file."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from catslam_ros.appearance.patch_matching import PatchStatistics
from catslam_ros.arrays import Array
from catslam_ros.recognition.patch_index import PatchIndex
from catslam_ros.recognition.patch_paths import PatchPaths
from catslam_ros.recognition.rows import Row, Rows
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary, Patches

FetchPatches: TypeAlias = Callable[[Sequence[KeyframeIndex]], Sequence[Patches | None]]
"""Reads the patches of these keyframes from the map."""

CACHED = 256
SAMPLED = 64
"""A saved map's statistics are taken from so many of its keyframes."""


class PatchMap:
    """The patch features of the database's keyframes, by row."""

    def __init__(self, fetch: FetchPatches, rows: Rows) -> None:
        self.index = PatchIndex()
        self.paths = PatchPaths()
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

    def lead_sigmas(self, row: Row, same_place: Array) -> float:
        """How far the best path to this row leads those that end outside the rows `same_place`."""
        if len(self.index.rows) < 2:
            return 0.0
        return self.paths.lead(self.index.slots_near(row), self.index.slots_at(same_place).round())

    def _remember(self, row: Row, patches: Patches) -> None:
        self._cache[row] = patches
        self._cache.move_to_end(row)
        if len(self._cache) > CACHED:
            self._cache.popitem(last=False)
