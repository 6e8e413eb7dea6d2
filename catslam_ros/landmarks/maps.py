"""Every particle's map of landmarks (Moreno et al. 2009, section 4.3)."""

import numpy as np

from catslam_ros.arrays import Array, Growing
from catslam_ros.landmarks import gaussians
from catslam_ros.landmarks.likelihood import Explanation
from catslam_ros.landmarks.observations import DESCRIPTOR_LENGTH, Observations

STABLE_OBSERVATIONS = 3
PATIENCE = 4
"""A landmark that is not yet stable is removed when it has been missed this many times running."""
ABSENCE = 8
"""A landmark weighs particles only once it has been missed this many times running. Before then,
the odometry has already used it."""

_HISTORY = np.dtype([("observations", "i8"), ("last", "i8"), ("mature", "?")])


class Maps:
    """The landmark maps of all particles.

    A landmark has one row, descriptor and history, and a position in each particle. A row with no
    observations is free.
    """

    def __init__(self, particles: int) -> None:
        self._gaussians = Growing(np.float64, particles, 9)
        self._descriptors = Growing(np.float32, DESCRIPTOR_LENGTH)
        self._history = Growing(_HISTORY)
        self._now = 0

    @property
    def gaussians(self) -> Array:
        return self._gaussians.rows

    @property
    def descriptors(self) -> Array:
        return self._descriptors.rows

    def rows(self, least_observations: int = 1) -> Array:
        return np.flatnonzero(self._history.rows["observations"] >= least_observations)

    def mature_rows(self) -> Array:
        """The stable landmarks that have at some time been out of sight."""
        return np.flatnonzero(self._history.rows["mature"])

    def update(self, seen: Observations, found: Explanation, weights: Array) -> None:
        """Each particle updates its own matches. A weighted vote adds and removes landmarks."""
        gaussians.fuse(self.gaussians, found.placed, found.matches)
        history = self._history.rows
        matched = found.matches >= 0
        votes = np.bincount(found.matches[matched], (matched * weights)[matched], len(history))
        history["observations"][votes >= 0.5] += 1
        history["last"][votes >= 0.5] = self._now
        stale = history["last"] <= self._now - PATIENCE
        history["observations"][stale & (history["observations"] < STABLE_OBSERVATIONS)] = 0
        absent = history["last"] <= self._now - ABSENCE
        history["mature"] |= absent & (history["observations"] >= STABLE_OBSERVATIONS)
        new = matched @ weights < 0.5
        self._insert(found.placed[new], seen.descriptors[new])
        self._now += 1

    def _insert(self, placed: Array, descriptors: Array) -> None:
        lacking = max(len(placed) + len(self.rows()) - len(self._history), 0)
        for table in self._gaussians, self._descriptors, self._history:
            table.add(lacking)
        rows = np.flatnonzero(self._history.rows["observations"] == 0)[: len(placed)]
        self.gaussians[rows], self.descriptors[rows] = placed, descriptors
        self._history.rows[rows] = 1, self._now, False
