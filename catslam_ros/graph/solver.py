"""Least squares over edges, with GTSAM."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import gtsam
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.edge import Edge, block
from catslam_ros.geometry.poses import compose, invert
from catslam_ros.graph.chordal import chordal_guess
from catslam_ros.graph.components import component_labels
from catslam_ros.graph.earth import EarthFrames, Tie
from catslam_ros.graph.unary import Gauge, UnaryEdge, fit_gauge
from catslam_ros.graph.update import SolverNode

Factor: TypeAlias = Edge | UnaryEdge | Tie

GTSAM_AXES = np.array([3, 4, 5, 0, 1, 2])
"""GTSAM puts rotation first. The permutation is its own inverse."""
FIXED_SIGMA = 1e-5
MAX_ITERATIONS = 20
TOLERANCE = 1e-5
# iSAM2 relinearises a pose that has moved this far, in metres or radians.
RELINEARISE = 0.05
# iSAM2 takes undamped steps, which are safe only while the poses turn less than this.
MAX_STEP_RAD = 0.1
MAX_STEPS = 4


def factor_graph(factors: Sequence[Factor], fixed: dict[int, Pose]) -> gtsam.NonlinearFactorGraph:
    graph = gtsam.NonlinearFactorGraph()
    for index, pose in fixed.items():
        held = gtsam.noiseModel.Isotropic.Sigma(6, FIXED_SIGMA)
        graph.add(gtsam.PriorFactorPose3(index, gtsam.Pose3(pose), held))
    if edges := [factor for factor in factors if isinstance(factor, Edge)]:
        covariances = block(np.array([edge.covariance for edge in edges]), GTSAM_AXES)
        roots = np.linalg.cholesky(np.linalg.inv(covariances)).swapaxes(1, 2)
        for edge, root in zip(edges, roots, strict=True):
            measured = gtsam.Pose3(edge.first_from_second)
            graph.add(gtsam.BetweenFactorPose3(edge.first, edge.second, measured, _noise(root)))
    for factor in factors:
        if isinstance(factor, UnaryEdge):
            graph.add(_unary_factor(factor))
    return graph


def optimise(graph: gtsam.NonlinearFactorGraph, guess: Pose) -> tuple[Pose, float]:
    """The poses of least error, and that error: half the sum of squared Mahalanobis distances."""
    start = _values(guess)
    optimiser: gtsam.NonlinearOptimizer | None
    # GTSAM's Cholesky refuses a pose that is far better known along one axis than along another,
    # as on a loop of kilometres. QR is slower, and has no such limit.
    for solver in ("MULTIFRONTAL_CHOLESKY", "MULTIFRONTAL_QR"):
        try:
            optimiser = _gauss_newton(graph, start, solver)
            break
        except RuntimeError:
            optimiser = None
    if optimiser is None:
        parameters = gtsam.LevenbergMarquardtParams()
        parameters.setLinearSolverType(solver)
        optimiser = gtsam.LevenbergMarquardtOptimizer(graph, start, parameters)
        optimiser.optimize()
    return _poses(optimiser.values()), float(optimiser.error())


def rough_error(graph: gtsam.NonlinearFactorGraph, guess: Pose) -> float:
    """An upper bound on the least error, from a few undamped steps."""
    optimiser = gtsam.GaussNewtonOptimizer(graph, _values(guess))
    errors = [optimiser.error()]
    with suppress(RuntimeError):  # Cholesky's limit, as in `optimise`
        while len(errors) <= MAX_ITERATIONS // 2:
            optimiser.iterate()
            errors.append(optimiser.error())
            if abs(errors[-1] - errors[-2]) < 0.5:
                break
    return float(min(errors))


def _gauss_newton(
    graph: gtsam.NonlinearFactorGraph, start: gtsam.Values, solver: str
) -> gtsam.GaussNewtonOptimizer | None:
    """None if it does not converge.

    Bending a long chain raises the error for a step or two. A damped search refuses those steps
    and then converges slowly, so it is only the last resort.
    """
    parameters = gtsam.GaussNewtonParams()
    parameters.setLinearSolverType(solver)
    optimiser = gtsam.GaussNewtonOptimizer(graph, start, parameters)
    for _ in range(MAX_ITERATIONS):
        before = optimiser.error()
        optimiser.iterate()
        if abs(optimiser.error() - before) <= TOLERANCE * max(before, 1.0):
            return optimiser
    return None


class Smoother:
    """An incremental solver (iSAM2), with a batch solve for large changes."""

    def __init__(self) -> None:
        self._edges: list[Edge] = []
        self._unary: list[UnaryEdge] = []
        self._ties: dict[int, Tie] = {}
        self._slots: dict[int, int] = {}
        """Each tie's number in iSAM2. Both are by its `id`."""
        self._slot_count = 0
        self.frames = EarthFrames()
        self._roots: dict[int, Pose] = {}
        """The pose that each had when it was first fixed."""
        self._gauges: dict[int, Gauge] = {}
        """Of the roots whose components have unary factors."""
        self._factorisation = "CHOLESKY"
        self._isam = _new_isam(self._factorisation)
        self._size = 0

    def update(
        self,
        added: Sequence[Factor],
        removed: Sequence[Factor],
        guess: Pose,
        roots: Sequence[SolverNode],
    ) -> tuple[Pose, Array]:
        """Given a guess at every pose, return the poses and the covariance of the newest.

        `roots` has one pose of each component. It is fixed, but for what unary factors observe.
        """
        self._edges += (factor for factor in added if isinstance(factor, Edge))
        self._unary += (factor for factor in added if isinstance(factor, UnaryEdge))
        self._ties |= {id(factor): factor for factor in added if isinstance(factor, Tie)}
        untied = [id(factor) for factor in removed if isinstance(factor, Tie)]
        for key in untied:
            del self._ties[key]
        slots = [self._slots.pop(key) for key in untied if key in self._slots]
        ties = [factor for factor in added if isinstance(factor, Tie) and id(factor) in self._ties]
        if gone := set(map(id, removed)).difference(untied):
            self._edges = [edge for edge in self._edges if id(edge) not in gone]
            self._unary = [edge for edge in self._unary if id(edge) not in gone]
        fresh: dict[int, Pose] = {r: guess[r].copy() for r in roots if r not in self._roots}
        afresh = bool(gone) or not self._size or not set(roots) >= set(self._roots)
        self._roots = {root: (self._roots | fresh)[root] for root in roots}
        if afresh or _ranks(self._fit_gauges(guess)[0]) != _ranks(self._gauges):
            # A false closure may have twisted the path into another minimum, and a component that
            # has just been joined, or freed by unary factors, may lie anywhere.
            guess = chordal_guess(len(guess), self._edges, self._roots) if self._edges else guess
            self._gauges, guess = self._fit_gauges(guess)
            afresh = True
        edges = [factor for factor in added if isinstance(factor, Edge)]
        # Ties are robust, so those that replace most of the others need more than a few steps.
        afresh = (
            afresh or len(slots) > len(self._slots) or not self.frames.extend(edges, ties, guess)
        )
        try:
            poses = None if afresh else self._extend(added, fresh, guess, ties, slots)
            return self._finish(self._rebuild(guess) if poses is None else poses)
        except RuntimeError:  # Cholesky's limit, as in `optimise`
            self._factorisation = "QR"
            return self._finish(self._rebuild(guess))

    def _fit_gauges(self, poses: Pose) -> tuple[dict[int, Gauge], Pose]:
        """Also returns the poses, with each component moved rigidly onto its unary factors."""
        if not self._unary:
            return {}, poses
        labels = component_labels(len(poses), self._edges)
        gauges = {}
        moved = poses.copy()
        for root in self._roots:
            is_own = labels == labels[root]
            if own := [edge for edge in self._unary if is_own[edge.pose]]:
                gauges[root] = fit_gauge(own, poses, root)
                moved[is_own] = gauges[root].map_from_root @ invert(poses[root]) @ poses[is_own]
        return gauges, moved

    def _finish(self, poses: Pose) -> tuple[Pose, Array]:
        self._size = len(poses)
        poses = self.frames.to_map(poses, self._roots)
        return poses, block(self._isam.marginalCovariance(self._size - 1), GTSAM_AXES)

    def _rebuild(self, guess: Pose) -> Pose:
        ties = list(self._ties.values())
        levelled = [edge.pose for edge in self._unary if not edge.in_base[3]]
        guess, tied = self.frames.place(self._edges, ties, list(self._roots), levelled, guess)
        fixed = {r: pose for r, pose in self._roots.items() if r not in self._gauges | tied}
        graph = factor_graph(self._in_frame([*self._edges, *self._unary]), fixed)
        for root in self._gauges.keys() - tied.keys():
            _fix_open_axes(graph, root, self._gauges[root])
        for root, sigmas in tied.items():
            noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas[GTSAM_AXES])
            graph.add(gtsam.PriorFactorPose3(root, gtsam.Pose3(guess[root]), noise))
        self._slots.clear()
        self._slot_count = 0
        self._add_ties(graph, ties)
        poses = optimise(graph, guess)[0]
        self._isam = _new_isam(self._factorisation)
        self._isam.update(graph, _values(poses))
        return poses

    def _in_frame(self, factors: Sequence[Factor]) -> list[Factor]:
        """Without the positions in the map's frame that are solved in the Earth's."""
        is_tied = self.frames.is_tied
        return [
            each
            for each in factors
            if not (isinstance(each, UnaryEdge) and each.in_base[3] and is_tied(each.pose))
        ]

    def _add_ties(self, graph: gtsam.NonlinearFactorGraph, ties: Sequence[Tie]) -> None:
        """To the factors that iSAM2 is about to get."""
        for tie in ties:
            self._slots[id(tie)] = self._slot_count + graph.size()
            graph.add(tie.factor())
        self._slot_count += graph.size()

    def _extend(
        self,
        added: Sequence[Factor],
        fixed: dict[int, Pose],
        guess: Pose,
        ties: Sequence[Tie],
        removed_slots: list[int],
    ) -> Pose | None:
        """None if the change is too large for iSAM2."""
        guess = self.frames.to_earth(guess)
        graph = factor_graph(self._in_frame(added), fixed)
        self._add_ties(graph, ties)
        self._isam.update(graph, _values(guess[self._size :], self._size), removed_slots)
        for _ in range(MAX_STEPS):
            poses = _poses(self._isam.calculateEstimate())
            moves = invert(guess) @ poses
            if np.abs(moves[:, :3, :3] - np.eye(3)).max() > MAX_STEP_RAD:
                return None
            if np.abs(moves[:, :3, 3]).max() < 10 * RELINEARISE:
                return poses
            guess = poses
            self._isam.update()
        return None


def _ranks(gauges: dict[int, Gauge]) -> dict[int, tuple[int, int]]:
    return {root: gauge.ranks for root, gauge in gauges.items()}


def _fix_open_axes(graph: gtsam.NonlinearFactorGraph, root: int, gauge: Gauge) -> None:
    """By two priors, since a single one on the pose would couple its turn into its position."""
    pose = gauge.map_from_root
    information = gauge.fixed_shifts / FIXED_SIGMA**2
    graph.add(_unary_factor(UnaryEdge(root, np.eye(4)[3], pose[:3, 3], information)))
    turns = np.pad(gauge.fixed_turns @ pose[:3, :3] / FIXED_SIGMA, (0, 3))
    graph.add(gtsam.PriorFactorPose3(root, gtsam.Pose3(pose), _noise(turns)))


def _unary_factor(edge: UnaryEdge) -> gtsam.CustomFactor:
    """GTSAM's own GPS and attitude factors differ between the releases that we support."""

    def error(_: Any, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
        pose = values.atPose3(edge.pose).matrix()
        residual, jacobian = edge.linearised(pose)
        if jacobians is not None:
            jacobians[0] = (jacobian.reshape(3, 2, 3) @ pose[:3, :3]).reshape(3, 6)[:, GTSAM_AXES]
        return residual

    values, axes = np.linalg.eigh(edge.information)
    return gtsam.CustomFactor(_noise((axes * np.sqrt(values.clip(0))).T), [edge.pose], error)


def _noise(square_root: Array) -> gtsam.noiseModel.Gaussian:
    # Left to be smart, GTSAM would round the correlations of a wide covariance to zero.
    return gtsam.noiseModel.Gaussian.SqrtInformation(square_root, False)


def _new_isam(factorisation: str) -> gtsam.ISAM2:
    parameters = gtsam.ISAM2Params()
    parameters.setFactorization(factorisation)
    parameters.setRelinearizeThreshold(RELINEARISE)
    parameters.relinearizeSkip = 1
    return gtsam.ISAM2(parameters)


def _values(poses: Pose, start: int = 0) -> gtsam.Values:
    values = gtsam.Values()
    for index, pose in enumerate(poses, start):
        values.insert(index, gtsam.Pose3(pose))
    return values


def _poses(values: gtsam.Values) -> Pose:
    rows = gtsam.utilities.extractPose3(values)
    rotations = rows[:, :9].reshape(-1, 3, 3)
    # One Newton step back to orthonormal: guesses are built on these, so rounding would compound.
    rotations = 1.5 * rotations - 0.5 * rotations @ rotations.swapaxes(1, 2) @ rotations
    return compose(rotations, rows[:, 9:])
