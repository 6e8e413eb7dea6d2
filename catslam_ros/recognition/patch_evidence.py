"""Scores an image's patch features against the map, in sigmas above chance.

Summaries are compared with every keyframe near a likely path. Tokens say more and cost more, so
they are compared with a few. Patches match by kind of object, so a false match's score depends on
how alike the map's places are. It is measured on the places whose summaries are most like this one.
"""

from collections.abc import Iterable

import numpy as np

from catslam_ros.appearance.patch_matching import Comparison, compare, light_difference
from catslam_ros.appearance.patches import PATCHES
from catslam_ros.arrays import Array
from catslam_ros.recognition.patch_map import PatchMap
from catslam_ros.recognition.patch_paths import SAME_PLACE
from catslam_ros.recognition.rows import Row
from catslam_ros.records.keyframes import Patches

RIVALS, MIN_RIVALS = 12, 5
RIVAL_GAP = 3
"""Rows that are no further apart than this count as one place."""
GUIDES = 3
CHANCE_SIGMAS = 2.0
"""The best rival stands about this far above a typical one."""
MIN_SIGMA = 0.025
"""The spread that chance alone gives the square root of a similarity, for one camera."""
OTHER_LIGHT = 0.35
"""Real pairs have a light difference near 0.1 in the same light, and near 0.75 by day and night."""


class PatchEvidence:
    """The patch scores of one image. Only the keyframes that are asked for are compared."""

    def __init__(self, patch_map: PatchMap, patches: Patches, last: Row) -> None:
        self._map = patch_map
        self._index = patch_map.index
        self._paths = patch_map.paths
        self._patches = patches
        patch_map.learn_saved()
        self._centred = patch_map.statistics.centred(patches)
        self.scored: dict[Row, Comparison] = {}
        self._relit = list[Row]()
        self._compare(_distinct(self._index.ranked(patches.summary, last)))
        self.has_scale = len(self.scored) >= MIN_RIVALS
        self._scale = self._scale_of(self.scored)
        # Any two views in one light are more alike, which must not count against one in another.
        is_known = len(self._relit) >= MIN_RIVALS
        self._relit_scale = self._scale_of(self._relit) if is_known else self._scale

    def is_in_view(self, row: Row) -> bool:
        self._compare([row])
        return bool(self._best([row]))

    def follow(self, last: Row) -> None:
        """Extend the paths by this view, and compare the rows at and beside the best of them."""
        index = self._index
        slots = self._paths.window([*map(index.slot_of, self.scored)], index.count_to(last))
        self._paths.advance(slots, index.contrast_cosines(slots))
        for row in self._best(self.scored)[:1] + index.rows[self._paths.best(1)].tolist():
            self._compare(index.rows[index.slots_near(row)].tolist())

    def guides(self, last: Row) -> list[Row]:
        """The best matches up to a row, and the best paths, near which to draw particles."""
        matches = self._best(row for row in self.scored if row <= last)[:GUIDES]
        return [*matches, *self._index.rows[self._paths.best(GUIDES)].tolist()]

    def at(self, positions: Array) -> Array:
        """The sigmas at these positions, by the tokens and by the lead of the best path.

        A row with no patches takes its value from those on either side. Far from any, it has 0.
        """
        index = self._index
        peaks = [(index.slot_of(row), self._above_typical(row)) for row in self.scored]
        for slot in self._paths.best(1):
            lead = self._paths.lead(np.array([slot]), slot + SAME_PLACE)
            # A long lead lifts a view over chance, unless the view itself speaks against the path.
            height = min((lead - CHANCE_SIGMAS) / 2, 2 * CHANCE_SIGMAS) + self._paths.gain_at(slot)
            peaks += [(slot + step, max(height, 0.0) / (1 + abs(step))) for step in (-1, 0, 1)]
        centres, heights = np.array(peaks).T
        slots = index.slots_at(positions)
        sigmas = np.maximum(1 - np.abs(slots[:, None] - centres), 0.0) @ heights - CHANCE_SIGMAS
        is_near = np.abs(index.rows[np.rint(slots).astype(int)] - positions) <= RIVAL_GAP
        return np.where(is_near, sigmas, 0.0)

    def nearest_match(self, row: Row, last: Row) -> Row | None:
        """The best of the keyframes at and beside this row."""
        beside = self._index.rows[self._index.slots_near(row)].tolist()
        near = [other for other in beside if other <= last and abs(other - row) <= RIVAL_GAP]
        self._compare(near)
        compared = (other for other in near if other in self.scored)
        return max(compared, key=lambda other: self.scored[other].similarity, default=None)

    def view_sigmas(self, row: Row) -> float:
        """Of this one view at a compared row, by its tokens and its summary together."""
        by_summary = self._paths.gain_at(self._index.slot_of(row))
        return self._above_typical(row) - CHANCE_SIGMAS / 2 + by_summary

    def _compare(self, rows: Iterable[Row]) -> None:
        wanted = [row for row in dict.fromkeys(rows) if row not in self.scored]
        for row, other in self._map.get(wanted).items():
            centred = self._map.statistics.centred(other)
            self.scored[row] = compare(self._centred, self._patches.grids, centred, other.grids)
            if light_difference(self._patches, other, self.scored[row].pairs) > OTHER_LIGHT:
                self._relit.append(row)

    def _scale_of(self, rows: Iterable[Row]) -> tuple[float, float]:
        """The median root similarity, and the spread below it, since true matches lie above.

        Similarity is nearly a count, so its root has about the same spread at any level.
        """
        roots = [self.scored[row].similarity ** 0.5 for row in rows]
        low, typical = np.quantile(roots or [0.0], [0.16, 0.5]).tolist()
        return typical, max(typical - low, MIN_SIGMA * (PATCHES / len(self._patches.tokens)) ** 0.5)

    def _above_typical(self, row: Row) -> float:
        root = float(self.scored[row].similarity ** 0.5)
        scales = [self._scale, self._relit_scale] if row in self._relit else [self._scale]
        return max(0.0, *((root - typical) / sigma for typical, sigma in scales))

    def _best(self, rows: Iterable[Row]) -> list[Row]:
        """Those of these rows that were compared and stand above chance, best first."""
        compared = (row for row in rows if row in self.scored)
        above = (row for row in compared if self._above_typical(row) > CHANCE_SIGMAS)
        return sorted(above, key=self._above_typical, reverse=True)


def _distinct(ranked: Array) -> list[Row]:
    """The best row of each of the best places."""
    picks: list[Row] = []
    taken: set[int] = set()
    for row in ranked.tolist():
        if row not in taken and len(picks) < RIVALS:
            picks.append(row)
            taken.update(range(row - RIVAL_GAP, row + RIVAL_GAP + 1))
    return picks
