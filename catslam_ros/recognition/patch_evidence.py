"""Scores an image's patch features against the map, in sigmas above chance.

Patches match by kind of object, so the score of a false match depends on how alike the map's places
are. It is measured for each image on its rivals: the places whose summaries are most like its own.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from catslam_ros.appearance.patch_matching import compare, light_difference
from catslam_ros.appearance.patches import PATCHES
from catslam_ros.arrays import Array
from catslam_ros.recognition.patch_map import PatchMap
from catslam_ros.recognition.rows import Row
from catslam_ros.records.keyframes import Patches

RIVALS, MIN_RIVALS = 16, 5
RIVAL_GAP = 3
"""Rows that are no further apart than this count as one place."""
GUIDES, FOLLOWED_ROWS = 3, 8
CHANCE_SIGMAS = 2.0
"""The best rival stands about this far above a typical one."""
MIN_SIGMA = 0.025
"""The spread that chance alone gives the square root of a similarity, for one camera."""
SAME_LIGHT, OTHER_LIGHT = 0.2, 0.5
"""Light differences. Real pairs lie near 0.1 in the same light, and near 0.75 by day and night."""


@dataclass(frozen=True, eq=False)
class Scored:
    """One keyframe, compared with the query."""

    root_similarity: float
    """Similarity is nearly a count, so its root has about the same spread at any level."""
    relit: float
    """From 0 in the same light to 1 in quite another."""
    pairs: Array

    @property
    def is_relit(self) -> bool:
        return self.relit > 0.5


class PatchEvidence:
    """The patch scores of one image. Only the keyframes that are asked for are compared."""

    def __init__(self, patch_map: PatchMap, patches: Patches, last: Row) -> None:
        self._map = patch_map
        self._patches = patches
        patch_map.learn_saved()
        self._centred = patch_map.statistics.centred(patches)
        self.scored: dict[Row, Scored] = {}
        self.compare(_distinct(patch_map.index.ranked(patches.summary, last)))
        roots = [scored.root_similarity for scored in self.scored.values()]
        self.has_scale = len(roots) >= MIN_RIVALS
        # Any two views in one light are more alike, which must not count against one in another.
        relit = [scored.root_similarity for scored in self.scored.values() if scored.is_relit]
        least = MIN_SIGMA * np.sqrt(PATCHES / len(patches.tokens))
        self._scale = _scale(roots, least)
        self._relit_scale = _scale(relit, least) if len(relit) >= MIN_RIVALS else self._scale

    def compare(self, rows: Iterable[Row]) -> None:
        wanted = [row for row in dict.fromkeys(rows) if row not in self.scored]
        for row, other in self._map.get(wanted).items():
            centred = self._map.statistics.centred(other)
            pairs, similarity = compare(self._centred, self._patches.grids, centred, other.grids)
            difference = light_difference(self._patches, other, pairs)
            relit = min(max((difference - SAME_LIGHT) / (OTHER_LIGHT - SAME_LIGHT), 0.0), 1.0)
            self.scored[row] = Scored(similarity**0.5, relit, pairs)

    def sigmas_of(self, row: Row) -> float:
        """Standard deviations above the level that chance reaches, for a compared row."""
        scored = self.scored[row]
        scales = [self._scale, self._relit_scale] if scored.is_relit else [self._scale]
        above = [(scored.root_similarity - typical) / sigma for typical, sigma in scales]
        return max(*above, 0.0) - CHANCE_SIGMAS

    def best(self, rows: Iterable[Row]) -> list[Row]:
        """Those of these rows that were compared and stand above chance, best first."""
        rows = (row for row in rows if row in self.scored and self.sigmas_of(row) > 0)
        return sorted(rows, key=self.sigmas_of, reverse=True)

    def guides(self, last: Row) -> list[Row]:
        """The best matches up to a row, near which particles are worth drawing."""
        return self.best(row for row in self.scored if row <= last)[:GUIDES]

    def follow(self, positions: Array, log_weights: Array, last: Row) -> None:
        """Compare the rows where most of the weight is, and those beside the best matches."""
        rows, members = np.unique(positions.round().astype(int), return_inverse=True)
        mass = np.bincount(members, np.exp(log_weights - log_weights.max()))
        followed = rows[np.argsort(-mass, kind="stable")[:FOLLOWED_ROWS]].tolist()
        centres = [*self.guides(last), followed[0]]
        self.compare([*followed, *(Row(row + step) for row in centres for step in (-1, 1))])

    def sees_relit(self, row: Row) -> bool:
        """Whether this keyframe is in view in another light, as just after lamps go out."""
        self.compare([row])
        return bool(self.best([row]) and self.scored[row].is_relit)

    def at(self, positions: Array) -> tuple[Array, Array]:
        """The sigmas and the change of light at these positions.

        A row that was not compared is an ordinary place. One that has no patches takes its values
        from those on either side, and far from any it has NaN. So has the change of light where
        nothing stands above chance, since unrelated views say nothing of it.
        """
        known = self._map.index.rows
        after = np.minimum(
            known.searchsorted(positions.astype(known.dtype), "right"), len(known) - 1
        )
        sides = known[np.array([np.maximum(after - 1, 0), after])]
        rows = np.array(sorted(self.scored))
        table = np.array([(self.sigmas_of(row), self.scored[row].relit) for row in rows.tolist()])
        slots = np.minimum(rows.searchsorted(sides), len(rows) - 1)
        values = np.where((rows[slots] == sides)[..., None], table[slots], (-CHANCE_SIGMAS, 0.0))
        distances = np.abs(sides - positions)
        weights = np.where(distances <= RIVAL_GAP, 1 / (distances + 1e-6), 0.0)
        sigmas, relit = values[..., 0], values[..., 1]
        telling = weights * np.maximum(sigmas, 0.0)
        with np.errstate(invalid="ignore"):
            return (
                (weights * sigmas).sum(axis=0) / weights.sum(axis=0),
                (telling * relit).sum(axis=0) / telling.sum(axis=0),
            )


def _scale(roots: list[float], least: float) -> tuple[float, float]:
    """The median, and the spread below it, since true matches lie above."""
    low, typical = np.quantile(roots or [0.0], [0.16, 0.5])
    return float(typical), float(max(typical - low, least))


def _distinct(ranked: Array) -> list[Row]:
    """The best row of each of the best places."""
    picks: list[Row] = []
    taken: set[int] = set()
    for row in ranked.tolist():
        if row not in taken and len(picks) < RIVALS:
            picks.append(row)
            taken.update(range(row - RIVAL_GAP, row + RIVAL_GAP + 1))
    return picks
