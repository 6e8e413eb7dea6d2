"""Least squares over edges, with GTSAM. Pose 0 of a Smoother is held where it is."""

from collections.abc import Iterable, Sequence

import gtsam
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.poses import compose, invert
from catslam_ros.graph.edge import GTSAM_AXES, Edge, block

ANCHOR_SIGMA = 1e-5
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
    parameters = gtsam.LevenbergMarquardtParams()
    # Damping holds back the slow bending of a long chain, so start with next to none.
    parameters.setlambdaInitial(1e-12)
    parameters.setlambdaUpperBound(1e10)
    optimiser = gtsam.LevenbergMarquardtOptimizer(graph, _values(guess), parameters)
    return _poses(optimiser.optimize()), float(optimiser.error())


class Smoother:
    """Solves a growing graph, redoing only the part that new edges disturb."""

    def __init__(self, origin: Pose) -> None:
        self._anchors = {0: origin}
        self._edges: list[Edge] = []
        self._isam = _new_isam()
        self._size = 0

    def update(self, added: Sequence[Edge], removed: Sequence[Edge], guess: Pose) -> Pose:
        """Return every pose, given a guess at each."""
        self._edges += added
        if removed:
            gone = {id(edge) for edge in removed}
            self._edges = [edge for edge in self._edges if id(edge) not in gone]
        poses = None if removed else self._extend(added, guess)
        if poses is None:
            graph = factor_graph(self._edges, self._anchors)
            poses = optimise(graph, guess)[0]
            self._isam = _new_isam()
            self._isam.update(graph, _values(poses))
        self._size = len(poses)
        return poses

    def covariance(self) -> Array:
        """Of the newest pose."""
        return block(self._isam.marginalCovariance(self._size - 1), GTSAM_AXES)

    def _extend(self, added: Sequence[Edge], guess: Pose) -> Pose | None:
        """None if the change is too large for iSAM2."""
        graph = factor_graph(added, {} if self._size else self._anchors)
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


def _new_isam() -> gtsam.ISAM2:
    parameters = gtsam.ISAM2Params()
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
