"""The detector's own numbers for keyframes, which have no gaps, so that they can index arrays."""

from collections.abc import Iterable
from typing import NamedTuple, NewType

import numpy as np

from catslam_ros.arrays import Array, Growing, Pose
from catslam_ros.records.closures import Closure
from catslam_ros.records.keyframes import KeyframeIndex

Row = NewType("Row", int)
"""A kept keyframe's place in the database. A "position" is a row, with a fraction of the next."""


class RowClosure(NamedTuple):
    """A closure between two rows."""

    query: Row
    match: Row
    match_from_query: Pose
    covariance: Array
    reversed: bool


class Rows:
    """The translation between rows and keyframe indices."""

    def __init__(self) -> None:
        self._indices = Growing(np.int64)

    def append(self, index: KeyframeIndex) -> Row:
        self._indices.append(index)
        return Row(len(self._indices) - 1)

    def last_before(self, index: int) -> Row:
        """The last row whose keyframe has a lower index, or -1."""
        return Row(int(self._indices.rows.searchsorted(index)) - 1)

    def find(self, index: KeyframeIndex) -> Row | None:
        row = self.last_before(index + 1)
        return row if row >= 0 and self.index(row) == index else None

    def index(self, row: Row) -> KeyframeIndex:
        return KeyframeIndex(int(self._indices.rows[row]))

    def indices_at(self, positions: Array | float) -> Array:
        """The continuous keyframe indices of positions."""
        rows = np.rint(positions).astype(int)
        # Just short of a half, so that rounding never lands in a gap.
        return np.asarray(self._indices.rows[rows] + (positions - rows).clip(-0.499, 0.499))

    def closures(self, closures: Iterable[Closure]) -> list[RowClosure]:
        """Those that join two kept keyframes."""
        return [
            RowClosure(query, match, each.match_from_query, each.covariance, each.reversed)
            for each in closures
            if (query := self.find(each.query)) is not None
            and (match := self.find(each.match)) is not None
        ]
