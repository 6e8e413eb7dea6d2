"""The scan descriptors of every keyframe, and how far a new scan stands above chance at each."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from catslam_ros.arrays import Array, Growing
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.geometry.laser_scans import scan_of
from catslam_ros.geometry.scan_descriptor import SIZE, describe, least_distance
from catslam_ros.recognition.rows import Row, Rows

FetchCloud: TypeAlias = Callable[[int], Cloud | None]

PROBES = 100
CHANCE_SIGMAS = 2.0
SIGMA = 0.5
"""Of the log distance between the descriptors of unrelated scans, in three real buildings."""


class ScanEvidence:
    """One scan against the map, in sigmas above chance. It is 0 where the map has no scan."""

    def __init__(self, cosines: Array, min_distance: float) -> None:
        has_scan = cosines > 0
        scores = -np.log(np.maximum(1 - cosines, min_distance))
        probes = scores[has_scan]
        probes = np.sort(probes[:: len(probes) // PROBES + 1])
        sigmas = (scores - probes[len(probes) // 2]) / SIGMA - CHANCE_SIGMAS
        self.sigmas: Array = np.where(has_scan, sigmas, 0.0)

    def at(self, positions: Array) -> Array:
        """The better of the keyframes on either side, since the scans of the two differ much."""
        before = positions.astype(int)
        sigmas = self.sigmas
        return np.maximum(sigmas.take(before, mode="clip"), sigmas.take(before + 1, mode="clip"))

    def guides(self, last: Row, count: int) -> Array:
        """The rows up to `last` that are most like the scan."""
        sigmas = self.sigmas[: last + 1]
        best = np.argpartition(-sigmas, min(count, len(sigmas) - 1))[:count]
        return best[sigmas[best] > 0]


class ScanMap:
    """The store of descriptors. Those of a saved map are made from its clouds when needed."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.fetch: FetchCloud | None = None
        self._descriptors = Growing(np.float32, SIZE)
        self._saved = 0
        """So many of the first rows came from a file."""

    def append(self, row: Row, descriptor: Array | None, is_saved: bool) -> None:
        self._saved += is_saved
        if descriptor is not None:
            self._extend(row)
            self._descriptors.append(descriptor)

    def evidence(self, descriptor: Array | None, last: Row) -> ScanEvidence | None:
        """None unless both the query and the map, up to the row `last`, have a scan."""
        if descriptor is None:
            return None
        self._extend(Row(last + 1))
        cosines = self._descriptors.rows[: last + 1] @ descriptor
        return ScanEvidence(cosines, least_distance(descriptor)) if cosines.any() else None

    def _extend(self, end: Row) -> None:
        """Fill in the rows before this one. A robot with no laser never pays for them."""
        for row in map(Row, range(len(self._descriptors), end)):
            cloud = self.fetch(self._rows.index(row)) if self.fetch and row < self._saved else None
            descriptor = describe(scan_of(cloud))
            self._descriptors.append(0.0 if descriptor is None else descriptor)
