"""Batch pose graph optimisation, without the closures that the consistency filter rejects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.poses import invert
from catslam_ros.graph.chordal import chordal_guess
from catslam_ros.graph.consistency.filter import ConsistencyFilter
from catslam_ros.graph.consistency.noise_level import NoiseLevel
from catslam_ros.graph.edge import GATE, Edge, block, connected_parts, squared_distance
from catslam_ros.graph.solver import factor_graph, optimise

# Closures in a first pass that only estimates the noise: files misstate it by orders of magnitude.
REHEARSAL = 300
# Edges made from the same scans agree almost exactly, which says little about their true noise.
NOISE_FLOOR = 1e-4
# Real errors have long tails, so a closure that misses the finished map by up to this many times
# the learnt variance is let back in, provided that it is also within its stated covariance.
TAIL = 100.0


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The result of a batch optimisation: the poses, their error and the closures left out."""

    poses: Pose
    error: float
    """Half the sum of the squared Mahalanobis distances of the edges that were kept."""
    closures: int
    left_out: list[int]
    """Positions in the list of edges."""


def relax(count: int, edges: Sequence[Edge], anchors: dict[int, Pose], axes: Array) -> Relaxation:
    """Find `count` poses, with `anchors` held. Every connected part must have an anchor.

    The first edge between two consecutive poses is odometry, and is trusted.
    """
    chain: dict[int, int] = {}
    closures = []
    for index, (first, second, _, _) in enumerate(edges):
        if abs(first - second) != 1 or chain.setdefault(min(first, second), index) != index:
            closures.append(index)
    closures.sort(key=lambda index: sorted(edges[index][:2], reverse=True))
    doubted, noise = _judge(edges, list(chain.values()), closures, axes)
    doubted = _spare_bridges(count, edges, doubted)

    kept = [edge for index, edge in enumerate(edges) if index not in doubted]
    graph = factor_graph(kept, anchors)
    poses, error = optimise(graph, chordal_guess(count, kept, anchors))
    limit = GATE[len(axes)] * max(noise.closures, min(1.0, TAIL * noise.closures))
    while cleared := [i for i in sorted(doubted) if _chi_square(edges[i], poses, axes) <= limit]:
        doubted.difference_update(cleared)
        graph.push_back(factor_graph([edges[index] for index in cleared], {}))
        poses, error = optimise(graph, poses)
    return Relaxation(poses, error, len(closures), sorted(doubted))


def _judge(
    edges: Sequence[Edge], odometry: list[int], closures: list[int], axes: Array
) -> tuple[set[int], NoiseLevel]:
    """The closures that are not accepted, and the estimated noise level."""
    consistency = ConsistencyFilter(noise_floor=NOISE_FLOOR, guard_joins=False)
    consistency.axes = axes
    consistency.add_odometry([edges[index].forwards() for index in odometry])
    for index in closures[:REHEARSAL]:
        consistency.add_closure(edges[index].forwards())
    consistency.forget_closures()
    numbers = {index: consistency.add_closure(edges[index].forwards()) for index in closures}
    consistency.review_all()
    return {
        i for i, number in numbers.items() if not consistency.cluster_of(number).is_accepted
    }, consistency.noise


def _spare_bridges(count: int, edges: Sequence[Edge], doubted: set[int]) -> set[int]:
    """The rejected edges, less those that are needed to keep the graph connected."""
    parts = connected_parts(count, [e for index, e in enumerate(edges) if index not in doubted])
    joined = DisjointSet(np.unique(parts))
    return {
        index
        for index in sorted(doubted)
        if not joined.merge(parts[edges[index].first], parts[edges[index].second])
    }


def _chi_square(edge: Edge, poses: Pose, axes: Array) -> float:
    error = edge.error(invert(poses[edge.second]) @ poses[edge.first])
    return squared_distance(error[axes], block(edge.covariance, axes))
