"""The cycle that a closure makes with the most certain path between its two poses.

Measurements composed round a cycle must give the identity, within their summed covariance. That
test needs no optimisation, and the path shows which closures it relies on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.buffers import Growing
from catslam_ros.geometry.poses import from_motion, invert
from catslam_ros.graph.consistency.noise_level import NoiseLevel
from catslam_ros.graph.consistency.paths import chain, shortest_path
from catslam_ros.graph.edge import GATE, Edge, block, squared_distance

# To rank paths by one number, an angular error counts as the shift it causes this far away.
LEVER_M = 10.0
# Above this heading sigma along a path, a first-order test rejects true closures.
LINEAR_RAD = 0.1
MAX_BENDS = 8
# Relinearising a path raises its heading variance by more than this only if it has diverged.
MAX_INFLATION = 4.0
# An odometry edge with a larger sigma than this counts as a gap in the odometry.
VAGUE_M = 2.0


@dataclass(frozen=True, eq=False)
class Cycle:
    """A closure's cycle error and the covariances to test it by, in its second pose's frame."""

    error: Array
    odometry: Array
    closures: Array
    """Of the closures on the path, and of the one under test."""
    covariance: Array
    """The sum of both, scaled by the estimated noise level."""
    slip_and_bias: Array
    """Of a slip and of biases in the odometry."""
    relies_on: list[int]
    """The closures on the path, starting from the second pose."""
    length: int
    """The number of edges on the path."""
    vague: bool
    """Whether the path crosses a long gap in the odometry."""

    def fits(self) -> bool:
        return squared_distance(self.error, self.covariance) <= GATE[len(self.error)]

    def chi_square(self) -> float:
        """The squared Mahalanobis distance, allowing for slip and bias."""
        return squared_distance(self.error, self.covariance + self.slip_and_bias)

    def cost(self) -> float:
        """Twice the negative log density of the error."""
        spread = float(np.linalg.slogdet(self.covariance)[1])
        return squared_distance(self.error, self.covariance) + spread


@dataclass(frozen=True, eq=False)
class Relation:
    """A relative pose and its covariance, along the most certain path between two poses."""

    first_from_second: Pose
    covariance: Array
    slip_and_bias: Array


class Network:
    """The graph of odometry and closure edges that is searched for cycles.

    Edges are numbered as added. Paths use those that are marked `usable`.
    """

    def __init__(self) -> None:
        self._usable, self._is_odometry = Growing(bool), Growing(bool)
        self._poses, self._covariances = Growing(float, 4, 4), Growing(float, 6, 6)
        self._weights = Growing(float)
        # Linked lists of half-edges: 2e leaves the first pose of edge e, and 2e + 1 its second.
        self._ends, self._next = Growing(np.int64, 2), Growing(np.int64, 2)
        self._heads = Growing(np.int64)

    @property
    def usable(self) -> Array:
        return self._usable.rows

    def add(self, edge: Edge, *, odometry: bool) -> int:
        """Odometry is usable at once; a closure is not."""
        return self.extend([edge], odometry=odometry)[0]

    def extend(self, edges: Sequence[Edge], *, odometry: bool) -> range:
        count = len(edges)
        numbers = range(len(self._ends), len(self._ends) + count)
        if not edges:
            return numbers
        firsts, seconds, poses, covariances = zip(*edges, strict=True)
        self._usable.add(count)[:] = self._is_odometry.add(count)[:] = odometry
        self._poses.add(count)[:], self._covariances.add(count)[:] = poses, covariances
        self._weights.add(count)[:] = vagueness_m2(self._covariances.rows[-count:])
        self._heads.add(max(max(firsts + seconds) + 1 - len(self._heads), 0))[:] = -1
        ends, after, heads = self._ends.add(count), self._next.add(count), self._heads.rows
        ends[:, 0], ends[:, 1] = firsts, seconds
        for half, pose in enumerate(ends.ravel().tolist()):
            after.flat[half], heads[pose] = heads[pose], 2 * numbers.start + half
        return numbers

    def relation(self, first: int, second: int, noise: NoiseLevel) -> Relation | None:
        """None if no path joins the two poses."""
        if first == second:
            return Relation(np.eye(4), np.zeros((6, 6)), np.zeros((6, 6)))
        halves = self._path(first, second)
        if not len(halves):
            return None
        second_from_first, (odometry, closures, slip_and_bias), _ = chain(*self._steps(halves))
        covariance = noise.odometry * odometry + noise.closures * closures
        return Relation(invert(second_from_first), covariance, slip_and_bias)

    def cycle(self, number: int, axes: Array, noise: NoiseLevel) -> Cycle | None:
        """The cycle of a closure that is not usable itself, or None if no path joins its poses."""
        first, second = self._ends.rows[number].tolist()
        halves = self._path(first, second)
        if not len(halves):
            return None
        edge = Edge(first, second, self._poses.rows[number], self._covariances.rows[number])
        path = halves // 2
        forwards, poses, covariances, is_odometry = self._steps(halves)
        relies_on = path[~is_odometry].tolist()
        vague = bool((self._weights.rows[path[is_odometry]] > VAGUE_M**2).any())
        signs = np.where(forwards, 1.0, -1.0)[:, None]

        def linearised(bends: Array | None) -> tuple[Cycle, Array]:
            steps = poses if bends is None else poses @ from_motion(bends)
            second_from_first, sums, adjoints = chain(forwards, steps, covariances, is_odometry)
            sums[1] += edge.covariance
            odometry, closures, slip_and_bias = block(sums, axes)
            error = edge.error(second_from_first)[axes]
            if bends is not None:
                error += np.einsum("kij,kj->i", adjoints, signs * bends)[axes]
            covariance = noise.odometry * odometry + noise.closures * closures
            cycle = Cycle(
                error, odometry, closures, covariance, slip_and_bias, relies_on, len(path), vague
            )
            return cycle, adjoints

        cycle, adjoints = linearised(None)
        if cycle.covariance[-1, -1] < LINEAR_RAD**2 or cycle.fits():
            return cycle
        # Gauss-Newton on this cycle alone: deform the path to close it, and relinearise.
        weights = signs * np.where(is_odometry, noise.odometry, noise.closures)[:, None]
        bent = cycle
        for _ in range(MAX_BENDS):
            pull = np.linalg.solve(bent.covariance, bent.error)
            bends = weights * (covariances @ (pull @ adjoints[:, axes])[..., None])[..., 0]
            # Keep a planar path planar, or a closure's large tilt variance leaks into its heading.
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
        tables = self._heads, self._next, self._ends, self._weights, self._usable
        return shortest_path(first, second, *(table.rows for table in tables))

    def _steps(self, halves: Array) -> tuple[Array, Pose, Array, Array]:
        """A path's half-edges, as `chain` takes them."""
        path, is_odometry = halves // 2, self._is_odometry.rows
        return (
            halves % 2 == 0,
            self._poses.rows[path],
            self._covariances.rows[path],
            is_odometry[path],
        )


def vagueness_m2(covariance: Array) -> Array:
    """A scalar variance that summarises a covariance, or each in a stack."""
    return covariance[..., 0, 0] + covariance[..., 1, 1] + LEVER_M**2 * covariance[..., 5, 5]
