"""Batch pose graph optimisation, without the closures that the consistency filter rejects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from catslam_ros.arrays import Pose
from catslam_ros.drift.model import DriftModel
from catslam_ros.drift.noise_level import NoiseLevel
from catslam_ros.geometry.edge import GATE, Edge, residual, squared_distance
from catslam_ros.geometry.poses import invert
from catslam_ros.graph.chordal import chordal_guess
from catslam_ros.graph.components import component_labels
from catslam_ros.graph.consistency.filter import ConsistencyFilter
from catslam_ros.graph.solver import factor_graph, optimise, rough_error

# Closures in a first pass that only estimates the noise: files misstate it by orders of magnitude.
REHEARSAL = 300
# Edges made from the same scans agree almost exactly, which says little about their true noise.
NOISE_FLOOR = 1e-4
# Real errors have long tails, so a closure that misses the finished map by up to this many times
# the learnt variance is let back in, provided that it is also within its stated covariance.
TAIL = 100.0
# Up to both sizes, the graph is solved again without each closure in turn. Up to the second,
# lone closures are still tested against the whole map.
FEW_CLOSURES, FEW_POSES = 40, 5000


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The result of a batch optimisation: the poses, their error and the closures left out."""

    poses: Pose
    error: float
    """Half the sum of the squared Mahalanobis distances of the edges that were kept."""
    closures: int
    left_out: list[int]
    """Positions in the list of edges."""


def relax(count: int, edges: Sequence[Edge], fixed: dict[int, Pose]) -> Relaxation:
    """Find `count` poses, with the `fixed` ones as given. Every component must have a fixed pose.

    The first edge between two consecutive poses is odometry, and is trusted.
    """
    chain: dict[int, int] = {}
    closures = []
    for index, (first, second, _, _) in enumerate(edges):
        if abs(first - second) != 1 or chain.setdefault(min(first, second), index) != index:
            closures.append(index)
    closures.sort(key=lambda index: sorted(edges[index][:2], reverse=True))
    doubted, clusters, noise = _judge(edges, list(chain.values()), closures)
    lone: set[int] = set()
    if count <= FEW_POSES and len(closures) <= FEW_CLOSURES:
        level = max(noise.odometry, noise.closures)
        doubted = _test_jointly(count, edges, clusters, fixed, level)
    elif count <= FEW_POSES:
        # A lone closure was judged on one cycle, so it waits to be tested against the whole map.
        lone = {index for cluster in clusters if len(cluster) == 1 for index in cluster} - doubted
    doubted = _spare_bridges(count, edges, doubted | lone)
    poses, error, left_out = _solve_and_readmit(count, edges, fixed, doubted, lone, noise)
    return Relaxation(poses, error, len(closures), sorted(left_out))


def _solve_and_readmit(
    count: int,
    edges: Sequence[Edge],
    fixed: dict[int, Pose],
    doubted: set[int],
    lone: set[int],
    noise: NoiseLevel,
) -> tuple[Pose, float, set[int]]:
    """The poses, their error, and the doubted closures that stay out.

    One that fits the map is let back in. So is a `lone` one, if the map bends to it without strain.
    """
    kept = [edge for index, edge in enumerate(edges) if index not in doubted]
    graph = factor_graph(kept, fixed)
    poses, error = optimise(graph, chordal_guess(count, kept, fixed))
    limit = GATE * max(noise.closures, min(1.0, TAIL * noise.closures))
    while True:
        misfits = {index: _chi_square(edges[index], poses) for index in sorted(doubted)}
        if cleared := [index for index, misfit in misfits.items() if misfit <= limit]:
            doubted = doubted.difference(cleared)
            graph.push_back(factor_graph([edges[index] for index in cleared], {}))
            poses, error = optimise(graph, poses)
        elif lone := lone & doubted:
            best = min(lone, key=misfits.__getitem__)
            lone.remove(best)
            trial = factor_graph([edges[best]], {})
            trial.push_back(graph)
            bent, strained = optimise(trial, poses)
            if 2 * (strained - error) <= GATE * max(noise.odometry, noise.closures):
                graph = trial
                poses = bent
                error = strained
                doubted = doubted - {best}
        else:
            return poses, error, doubted


def _judge(
    edges: Sequence[Edge], odometry: list[int], closures: list[int]
) -> tuple[set[int], list[set[int]], NoiseLevel]:
    """The closures that are not accepted, and every cluster."""
    model = DriftModel(NOISE_FLOOR, look_alikes=False)
    for taken in closures[:REHEARSAL], closures:
        consistency = ConsistencyFilter(model)
        consistency.network.add([edges[index].forwards() for index in odometry], odometry=True)
        index_of = {consistency.add_closure(edges[index].forwards()): index for index in taken}
    clusters = dict.fromkeys(map(consistency.cluster_of, index_of))
    doubted = {index_of[n] for c in clusters if not c.is_accepted for n in c.closures}
    return doubted, [{index_of[n] for n in c.closures} for c in clusters], model.noise


def _test_jointly(
    count: int,
    edges: Sequence[Edge],
    clusters: list[set[int]],
    fixed: dict[int, Pose],
    noise: float,
) -> set[int]:
    """Leave out the closure or cluster that strains the solution most, while that is too much.

    In a sparse graph one cycle is too vague to refuse a closure, but all of them together are not.
    """
    singles = [{index} for cluster in clusters if len(cluster) > 1 for index in cluster]
    left_out: set[int] = set()

    def chi_square(without: set[int]) -> float:
        kept = [edge for index, edge in enumerate(edges) if index not in without]
        return 2 * rough_error(factor_graph(kept, fixed), chordal_guess(count, kept, fixed))

    while True:
        total = chi_square(left_out)
        groups = (group - left_out for group in clusters + singles)
        # A larger group must explain more, or it would win over its one false member.
        excesses = [
            (total - chi_square(without) - noise * (GATE + 6 * (len(group) - 1)), without)
            for group in filter(None, groups)
            if _spare_bridges(count, edges, without := left_out | group) == without
        ]
        excess, without = max(excesses, key=lambda pair: pair[0], default=(0.0, left_out))
        if excess <= 0:
            return left_out
        left_out = without


def _spare_bridges(count: int, edges: Sequence[Edge], doubted: set[int]) -> set[int]:
    """The rejected edges, less those that are needed to keep the graph connected."""
    parts = component_labels(count, [e for index, e in enumerate(edges) if index not in doubted])
    joined = DisjointSet(np.unique(parts))
    return {
        index
        for index in sorted(doubted)
        if not joined.merge(parts[edges[index].first], parts[edges[index].second])
    }


def _chi_square(edge: Edge, poses: Pose) -> float:
    error = residual(edge.first_from_second, invert(poses[edge.first]) @ poses[edge.second])
    return squared_distance(error, edge.covariance)
