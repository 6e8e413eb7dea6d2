"""Least squares over edges, with GTSAM."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import gtsam
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.edge import Edge, block
from catslam_ros.geometry.poses import compose, invert
from catslam_ros.graph.chordal import chordal_guess

GTSAM_AXES = np.array([3, 4, 5, 0, 1, 2])
"""GTSAM puts rotation first. The permutation is its own inverse."""
ANCHOR_SIGMA = 1e-5
MAX_ITERATIONS = 20
TOLERANCE = 1e-5
# iSAM2 relinearises a pose that has moved this far, in metres or radians.
RELINEARISE = 0.05
# iSAM2 takes undamped steps, which are safe only while the poses turn less than this.
MAX_STEP_RAD = 0.1
MAX_STEPS = 4


def factor_graph(edges: Iterable[Edge], anchors: dict[int, Pose]) -> gtsam.NonlinearFactorGraph:
    graph = gtsam.NonlinearFactorGraph()
    for index, pose in anchors.items():
        held = gtsam.noiseModel.Isotropic.Sigma(6, ANCHOR_SIGMA)
        graph.add(gtsam.PriorFactorPose3(index, gtsam.Pose3(pose), held))
    edges = list(edges)
    if edges:
        covariances = block(np.array([edge.covariance for edge in edges]), GTSAM_AXES)
        roots = np.linalg.cholesky(np.linalg.inv(covariances)).swapaxes(1, 2)
        for edge, root in zip(edges, roots, strict=True):
            # Left to be smart, GTSAM would round the correlations of a wide covariance to zero.
            noise = gtsam.noiseModel.Gaussian.SqrtInformation(root, False)
            measured = gtsam.Pose3(edge.first_from_second)
            graph.add(gtsam.BetweenFactorPose3(edge.first, edge.second, measured, noise))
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
    """An incremental pose graph solver (iSAM2), with a batch solve for large changes."""

    def __init__(self) -> None:
        self._anchors: dict[int, Pose] = {}
        self._edges: list[Edge] = []
        self._factorisation = "CHOLESKY"
        self._isam = _new_isam(self._factorisation)
        self._size = 0

    def update(
        self, added: Sequence[Edge], removed: Sequence[Edge], guess: Pose, held: Sequence[int]
    ) -> tuple[Pose, Array]:
        """Given a guess at every pose, return the poses and the covariance of the newest.

        `held` names one pose of each connected part, which stays where it is.
        """
        self._edges += added
        fresh = {index: guess[index].copy() for index in held if index not in self._anchors}
        afresh = bool(removed) or not self._size or not set(held) >= set(self._anchors)
        self._anchors = {index: (self._anchors | fresh)[index] for index in held}
        if afresh and self._edges:
            gone = {id(edge) for edge in removed}
            self._edges = [edge for edge in self._edges if id(edge) not in gone]
            # A false closure may have twisted the path into another minimum, and a part that
            # has just been joined may lie anywhere.
            guess = chordal_guess(len(guess), self._edges, self._anchors)
        try:
            poses = None if afresh else self._extend(added, fresh, guess)
            return self._finish(self._rebuild(guess) if poses is None else poses)
        except RuntimeError:  # Cholesky's limit, as in `optimise`
            self._factorisation = "QR"
            return self._finish(self._rebuild(guess))

    def _finish(self, poses: Pose) -> tuple[Pose, Array]:
        self._size = len(poses)
        return poses, block(self._isam.marginalCovariance(self._size - 1), GTSAM_AXES)

    def _rebuild(self, guess: Pose) -> Pose:
        graph = factor_graph(self._edges, self._anchors)
        poses = optimise(graph, guess)[0]
        self._isam = _new_isam(self._factorisation)
        self._isam.update(graph, _values(poses))
        return poses

    def _extend(self, added: Sequence[Edge], anchors: dict[int, Pose], guess: Pose) -> Pose | None:
        """None if the change is too large for iSAM2."""
        graph = factor_graph(added, anchors)
        self._isam.update(graph, _values(guess[self._size :], self._size))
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
