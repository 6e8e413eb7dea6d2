"""Compares two keyframes' patch features."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from catslam_ros.appearance.patches import TOKEN_WIDTH
from catslam_ros.arrays import Array
from catslam_ros.records.keyframes import Patches
from catslam_ros.runtime.kernels import njit

Grids: TypeAlias = tuple[tuple[int, int], ...]

MIN_AGREEING = 3
"""Of a patch's eight neighbours, so many must have shifted as it did."""
PRIOR_KEYFRAMES = 4
"""The weight of the mean over all positions in the mean at one."""
FLAT_GREY = 10.0
"""Brightness that varies less than this says nothing about the light."""
_CAMERA_COLUMNS = 1000


class Comparison(NamedTuple):
    """The patches that correspond between two keyframes."""

    pairs: Array
    """A row for each: the patch of the first keyframe, and that of the second."""
    similarity: float
    """The sum of their cosines, as a share of the first keyframe's patches."""


class PatchStatistics:
    """The map's mean token at each patch position.

    Subtracting it leaves what is particular to a place, and cancels what is fixed in the image.
    """

    def __init__(self) -> None:
        self._sums: dict[Grids, Array] = {}
        self._counts: dict[Grids, Array] = {}
        self._means: dict[Grids, Array] = {}

    def add(self, patches: Patches) -> None:
        grids = patches.grids
        self._sums[grids] = self._sums.get(grids, 0.0) + patches.tokens.astype(float)
        self._counts[grids] = self._counts.get(grids, 0) + _is_seen(patches)
        self._means.clear()

    def centred(self, patches: Patches) -> Array:
        """Unit rows, and zeros for hidden patches."""
        seen = _is_seen(patches).astype(np.float32)
        tokens = patches.tokens - self._mean(patches.grids)
        # The image's own mean goes too, since a change of light shifts all its tokens alike.
        tokens = (tokens - seen.T @ tokens / max(seen.sum(), np.float32(1))) * seen
        lengths = np.sqrt(np.einsum("ij,ij->i", tokens, tokens))
        return np.asarray(tokens / np.maximum(lengths, np.float32(1e-6))[:, None])

    def _mean(self, grids: Grids) -> Array:
        """A camera that the map has not seen gets the mean over all positions."""
        if grids not in self._means:
            total = sum((sums.sum(axis=0) for sums in self._sums.values()), np.zeros(TOKEN_WIDTH))
            overall = total / max(sum(counts.sum() for counts in self._counts.values()), 1)
            sums = self._sums.get(grids, 0.0) + PRIOR_KEYFRAMES * overall
            mean = sums / (self._counts.get(grids, 0) + PRIOR_KEYFRAMES)
            self._means[grids] = mean.astype(np.float32)
        return self._means[grids]


def _is_seen(patches: Patches) -> Array:
    return np.asarray(patches.tokens.any(axis=1, keepdims=True))


@lru_cache(16)
def cells(grids: Grids) -> Array:
    """The camera, row and column of each patch."""
    return np.array([(n, *cell) for n, grid in enumerate(grids) for cell in np.ndindex(grid)])


@lru_cache(16)
def _layout(grids: Grids) -> tuple[Array, Array]:
    """Each patch's row and column on one plane for all cameras, and its neighbours or -1."""
    camera, row, column = cells(grids).T
    places = np.column_stack([row, column + _CAMERA_COLUMNS * camera])
    touch = np.abs(places[:, None] - places).max(axis=2) == 1
    nearest = np.argsort(~touch, axis=1, kind="stable")[:, :8]
    return places, np.where(np.take_along_axis(touch, nearest, axis=1), nearest, -1)


@njit("i8[:, ::1](f4[:, ::1], i8[:, ::1], i8[:, ::1], i8[:, ::1])", cache=True, nogil=True)
def _correspond(cosines: Array, ours: Array, neighbours: Array, theirs: Array) -> Array:
    """`cosines` has a column for each of our patches, so that the search vectorises."""
    count = cosines.shape[1]
    best = np.zeros(count, np.float32)
    choice = np.full(count, -1, np.int32)
    for row in range(len(cosines)):
        line = cosines[row]
        for column in range(count):
            is_better = line[column] > best[column]
            best[column] = line[column] if is_better else best[column]
            choice[column] = row if is_better else choice[column]
    pairs = np.empty((count, 2), np.int64)
    found = 0
    for patch in range(count):
        partner = choice[patch]
        agreeing = 0
        for other in neighbours[patch]:
            if partner >= 0 and other >= 0 and choice[other] >= 0:
                down = theirs[choice[other], 0] - theirs[partner, 0] - ours[other, 0]
                across = theirs[choice[other], 1] - theirs[partner, 1] - ours[other, 1]
                agreeing += max(abs(down + ours[patch, 0]), abs(across + ours[patch, 1])) <= 1
        if agreeing >= MIN_AGREEING and cosines[partner].argmax() == patch:
            pairs[found, 0], pairs[found, 1] = patch, partner
            found += 1
    return pairs[:found]


def compare(first: Array, first_grids: Grids, second: Array, second_grids: Grids) -> Comparison:
    """Of centred tokens: the mutual nearest patches that shift as their neighbours do.

    A patch may match in any camera of a rig, or anywhere in a panorama, so the heading is free.
    """
    cosines = second @ first.T
    pairs = _correspond(cosines, *_layout(first_grids), _layout(second_grids)[0])
    return Comparison(pairs, float(cosines[pairs[:, 1], pairs[:, 0]].sum()) / len(first))


def light_difference(first: Patches, second: Patches, pairs: Array) -> float:
    """One minus the concordance correlation of the corresponding patches' brightness.

    It is near 0 in the same light, and near 1 if the light has nothing in common.
    """
    if not len(pairs):
        return 0.0
    ours = first.brightness[pairs[:, 0]].astype(float)
    theirs = second.brightness[pairs[:, 1]].astype(float)
    unrelated = np.mean((ours[:, None] - theirs) ** 2)
    return float(np.mean((ours - theirs) ** 2) / (unrelated + 2 * FLAT_GREY**2))
