"""The cycle that a closure makes with the most certain path between its two poses.

Measurements chained round a cycle must come back to where they began, within their summed
covariance. That test needs no optimisation, and the path names the closures that it relies on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.poses import from_motion, invert
from catslam_ros.graph.edge import GATE, Edge, block, squared_distance
from catslam_ros.graph.noise_level import NoiseLevel
from catslam_ros.graph.paths import chain, shortest_path

# To rank paths by one number, an angular error counts as the shift it causes this far away.
LEVER_M = 10.0
# Where the heading along a path is vaguer than this, a first-order test refuses true closures.
LINEAR_RAD = 0.1
MAX_BENDS = 8
# Bending a path does not make its heading vaguer, unless the iteration has gone astray.
MAX_INFLATION = 4.0
# One step of odometry that is less certain than this says little about where it ends.
VAGUE_M = 2.0


@dataclass(frozen=True, eq=False)
class Cycle:
    """A closure's error, and the covariances that may explain it, in its second pose's frame."""

    error: Array
    odometry: Array
    closures: Array
    """Of the closures on the path, and of the one under test."""
    covariance: Array
    """Both together, at the level of noise that was learnt."""
    mishaps: Array
    """Of a slip and of biases in the odometry."""
    relies_on: list[int]
    """The closures on the path, starting from the second pose."""
    length: int
    """The number of edges on the path."""
    vague: bool
    """Whether the path crosses a long gap in the odometry."""

    def fits(self) -> bool:
        return squared_distance(self.error, self.covariance) <= GATE[len(self.error)]

    def surprise(self) -> float:
        """The squared distance that is left after allowing for a slip and for biases."""
        return squared_distance(self.error, self.covariance + self.mishaps)

    def cost(self) -> float:
        """Twice the negative log density of the error."""
        spread = float(np.linalg.slogdet(self.covariance)[1])
        return squared_distance(self.error, self.covariance) + spread


@dataclass(frozen=True, eq=False)
class Relation:
    """One pose as seen from another, along the most certain path between them."""

    first_from_second: Pose
    covariance: Array
    mishaps: Array


class Network:
    """Edges in growing arrays, numbered as added. Paths use those that are marked `usable`."""

    def __init__(self) -> None:
        self.usable = np.zeros(0, bool)
        self._count = 0
        self._is_odometry = np.zeros(0, bool)
        self._poses = np.zeros((0, 4, 4))
        self._covariances = np.zeros((0, 6, 6))
        self._weights = np.zeros(0)
        # Linked lists of half-edges: 2e leaves the first pose of edge e, and 2e + 1 its second.
        self._ends = np.zeros((0, 2), np.int64)
        self._next = np.zeros((0, 2), np.int64)
        self._heads = np.zeros(0, np.int64)

    def add(self, edge: Edge, *, odometry: bool) -> int:
        """Odometry is usable at once; a closure is not."""
        return self.extend([edge], odometry=odometry)[0]

    def extend(self, edges: Sequence[Edge], *, odometry: bool) -> range:
        numbers = range(self._count, self._count + len(edges))
        if not edges:
            return numbers
        self._count, new = numbers.stop, slice(numbers.start, numbers.stop)
        while self._count > len(self.usable):
            self.usable, self._is_odometry = doubled(self.usable), doubled(self._is_odometry)
            self._poses, self._covariances = doubled(self._poses), doubled(self._covariances)
            self._ends, self._next = doubled(self._ends), doubled(self._next)
            self._weights = doubled(self._weights)
        self.usable[new] = self._is_odometry[new] = odometry
        firsts, seconds, self._poses[new], self._covariances[new] = zip(*edges, strict=True)
        self._ends[new, 0], self._ends[new, 1] = firsts, seconds
        self._weights[new] = vagueness_m2(self._covariances[new])
        while max(firsts + seconds) >= len(self._heads):
            self._heads = doubled(self._heads, -1)
        for half, pose in enumerate(self._ends[new].ravel().tolist(), 2 * numbers.start):
            self._next.flat[half], self._heads[pose] = self._heads[pose], half
        return numbers

    def relation(self, first: int, second: int, noise: NoiseLevel) -> Relation | None:
        """None if no path joins the two poses."""
        if first == second:
            return Relation(np.eye(4), np.zeros((6, 6)), np.zeros((6, 6)))
        halves = self._path(first, second)
        if not len(halves):
            return None
        path = halves // 2
        second_from_first, (odometry, closures, mishaps), _ = chain(
            halves % 2 == 0, self._poses[path], self._covariances[path], self._is_odometry[path]
        )
        covariance = noise.odometry * odometry + noise.closures * closures
        return Relation(invert(second_from_first), covariance, mishaps)

    def cycle(self, number: int, axes: Array, noise: NoiseLevel) -> Cycle | None:
        """The cycle of a closure that is not usable itself, or None if no path joins its poses."""
        first, second = self._ends[number].tolist()
        halves = self._path(first, second)
        if not len(halves):
            return None
        edge = Edge(first, second, self._poses[number], self._covariances[number])
        path, forwards = halves // 2, halves % 2 == 0
        poses, covariances = self._poses[path], self._covariances[path]
        is_odometry = self._is_odometry[path]
        relies_on = path[~is_odometry].tolist()
        vague = bool((self._weights[path[is_odometry]] > VAGUE_M**2).any())
        signs = np.where(forwards, 1.0, -1.0)[:, None]

        def linearised(bends: Array | None) -> tuple[Cycle, Array]:
            steps = poses if bends is None else poses @ from_motion(bends)
            second_from_first, sums, adjoints = chain(forwards, steps, covariances, is_odometry)
            sums[1] += edge.covariance
            odometry, closures, mishaps = block(sums, axes)
            error = edge.error(second_from_first)[axes]
            if bends is not None:
                error += np.einsum("kij,kj->i", adjoints, signs * bends)[axes]
            covariance = noise.odometry * odometry + noise.closures * closures
            cycle = Cycle(
                error, odometry, closures, covariance, mishaps, relies_on, len(path), vague
            )
            return cycle, adjoints

        cycle, adjoints = linearised(None)
        if cycle.covariance[-1, -1] < LINEAR_RAD**2 or cycle.fits():
            return cycle
        # Gauss-Newton on this cycle alone: bend the path just enough to close it, and look again.
        weights = signs * np.where(is_odometry, noise.odometry, noise.closures)[:, None]
        bent = cycle
        for _ in range(MAX_BENDS):
            pull = np.linalg.solve(bent.covariance, bent.error)
            bends = weights * (covariances @ (pull @ adjoints[:, axes])[..., None])[..., 0]
            # Tilting a flat path would leak a closure's great freedom in slope into its heading.
            bends *= np.isin(np.arange(6), axes)
            previous, (bent, adjoints) = bent, linearised(bends)
            if bent.covariance[-1, -1] > MAX_INFLATION * cycle.covariance[-1, -1]:
                break
            if squared_distance(bent.error - previous.error, bent.covariance) < 0.1:
                return bent
        return cycle

    def _path(self, first: int, second: int) -> Array:
        if max(first, second) >= len(self._heads):
            return np.zeros(0, np.int64)
        return shortest_path(
            first, second, self._heads, self._next, self._ends, self._weights, self.usable
        )


def vagueness_m2(covariance: Array) -> Array:
    """One variance for a whole covariance, or for each in a stack."""
    return covariance[..., 0, 0] + covariance[..., 1, 1] + LEVER_M**2 * covariance[..., 5, 5]


def doubled(array: Array, fill: int = 0) -> Array:
    spare = np.full((max(len(array), 64), *array.shape[1:]), fill, array.dtype)
    return np.concatenate([array, spare])
