"""The graph of odometry and closures, and the most certain path between two of its poses."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Growing, Pose
from catslam_ros.drift.kernels import path_variances, shortest_path
from catslam_ros.geometry.edge import Edge

LEVER_M = 10.0
"""To rank paths by one number, an angular error counts as the shift it causes this far away."""


class Path(NamedTuple):
    """A chain of edges between two poses, listed from the second back to the first."""

    forwards: Array
    """Which edges point towards the second pose."""
    poses: Pose
    covariances: Array
    is_odometry: Array
    numbers: Array
    """Of the edges in their network, or -1."""

    @property
    def closures(self) -> list[int]:
        """The numbers of the closures that it relies on."""
        return list(self.numbers[~self.is_odometry].tolist())

    def then(self, pose: Pose, covariance: Array, *, odometry: bool) -> "Path":
        """The path to one pose further on, which is not in the network."""
        more = True, pose, covariance, odometry, -1
        return Path(*(np.concatenate([[new], old]) for new, old in zip(more, self, strict=True)))

    def after(self, start: "Path") -> "Path":
        """This path, appended to one that ends where it starts."""
        return Path(*map(np.concatenate, zip(self, start, strict=True)))


NO_PATH = Path(
    np.zeros(0, bool), np.zeros((0, 4, 4)), np.zeros((0, 6, 6)), np.zeros(0, bool), np.zeros(0, int)
)
"""From a pose to itself."""


class Network:
    """The graph of odometry and closure edges that is searched for cycles.

    Edges are numbered as added. Paths use those that are marked `usable`.
    """

    def __init__(self) -> None:
        self._usable = Growing(bool)
        self._is_odometry = Growing(bool)
        self._poses = Growing(float, 4, 4)
        self._covariances = Growing(float, 6, 6)
        self._weights = Growing(float)
        # Linked lists of half-edges: 2e leaves the first pose of edge e, and 2e + 1 its second.
        self._ends = Growing(np.int64, 2)
        self._next = Growing(np.int64, 2)
        self._heads = Growing(np.int64)

    @property
    def usable(self) -> Array:
        return self._usable.rows

    def add(self, edges: Sequence[Edge], *, odometry: bool) -> range:
        """Odometry is usable at once; a closure is not."""
        count = len(edges)
        numbers = range(len(self._ends), len(self._ends) + count)
        if not edges:
            return numbers
        firsts, seconds, poses, covariances = zip(*edges, strict=True)
        self._usable.add(count)[:] = self._is_odometry.add(count)[:] = odometry
        self._poses.add(count)[:], self._covariances.add(count)[:] = poses, covariances
        self._weights.add(count)[:] = vagueness_m2(self._covariances.rows[-count:])
        self._heads.add(max(max(firsts + seconds) + 1 - len(self._heads), 0))[:] = -1
        ends = self._ends.add(count)
        after = self._next.add(count)
        heads = self._heads.rows
        ends[:, 0], ends[:, 1] = firsts, seconds
        for half, pose in enumerate(ends.ravel().tolist()):
            after.flat[half], heads[pose] = heads[pose], 2 * numbers.start + half
        return numbers

    def edge(self, number: int) -> Edge:
        first, second = self._ends.rows[number].tolist()
        return Edge(first, second, self._poses.rows[number], self._covariances.rows[number])

    def path(self, first: int, second: int, limit: int = 2**62) -> Path | None:
        """None if no usable edges join the two, or the search must visit over `limit` poses."""
        if first == second:
            return NO_PATH
        if max(first, second) >= len(self._heads):
            return None
        tables = self._heads, self._next, self._ends, self._weights, self._usable
        halves = shortest_path(first, second, limit, *(table.rows for table in tables))
        edges = halves // 2
        columns = (self._poses, self._covariances, self._is_odometry)
        poses, covariances, is_odometry = (column.rows[edges] for column in columns)
        return Path(halves % 2 == 0, poses, covariances, is_odometry, edges) if len(edges) else None

    def variances_m2(self, source: int, targets: Array, positions: Array) -> Array:
        """Of the position of `source`, by the surest path from each target."""
        if source >= len(self._heads):
            return np.where(targets == source, 0.0, np.inf)
        tables = self._heads, self._next, self._ends, self._covariances, self._usable
        return np.asarray(path_variances(source, targets, positions, *(t.rows for t in tables)))

    @contextmanager
    def supposing(self, numbers: Sequence[int], usable: bool) -> Iterator[None]:
        rows = np.array(numbers, int)
        before = self.usable[rows]
        self.usable[rows] = usable
        try:
            yield
        finally:
            self.usable[rows] = before


def vagueness_m2(covariance: Array) -> Array:
    """A scalar variance that summarises a covariance, or each in a stack."""
    return covariance[..., 0, 0] + covariance[..., 1, 1] + LEVER_M**2 * covariance[..., 5, 5]
