"""Other ways to leave out false closures, for benchmarks/graph.py to set beside ours.

Each takes the odometry, in order, and the closures. It returns the rows of those that it keeps.
"""

import gtsam
import numpy as np

from catslam_ros.geometry.edge import GATE, carried
from catslam_ros.geometry.poses import adjoint, invert, to_motion
from catslam_ros.graph.solver import factor_graph

ORIGIN = {0: np.eye(4)}


def chained(odometry):
    poses = [np.eye(4)]
    for edge in odometry:
        poses.append(poses[-1] @ edge.first_from_second)
    return np.array(poses)


def start(odometry):
    values = gtsam.Values()
    for index, pose in enumerate(chained(odometry)):
        values.insert(index, gtsam.Pose3(pose))
    return values


def gnc(odometry, closures):
    """GTSAM's graduated non-convexity (Yang et al. 2020), with truncated least squares."""
    graph, parameters = factor_graph(odometry + closures, ORIGIN), gtsam.GncLMParams()
    parameters.setKnownInliers(list(range(1 + len(odometry))))
    optimiser = gtsam.GncLMOptimizer(graph, start(odometry), parameters)
    optimiser.setInlierCostThresholds(GATE / 2)
    optimiser.optimize()
    return np.flatnonzero(optimiser.getWeights()[1 + len(odometry) :] > 0.5)


def cauchy(odometry, closures):
    """A Cauchy kernel on each closure. One that ends outside the gate counts as left out."""
    graph, plain = factor_graph(odometry, ORIGIN), factor_graph(closures, {})
    kernel = gtsam.noiseModel.mEstimator.Cauchy.Create(1.0)
    for number, edge in enumerate(closures):
        noise = gtsam.noiseModel.Robust.Create(kernel, plain.at(number).noiseModel())
        measured = gtsam.Pose3(edge.first_from_second)
        graph.add(gtsam.BetweenFactorPose3(edge.first, edge.second, measured, noise))
    result = gtsam.LevenbergMarquardtOptimizer(graph, start(odometry)).optimize()
    return np.flatnonzero([2 * plain.at(n).error(result) <= GATE for n in range(len(closures))])


def pcm(odometry, closures):
    """Pairwise consistency maximisation (Mangelson et al. 2018), with a greedy largest clique."""
    poses = chained(odometry)
    # In the frame of the first pose, the drift between two poses is a difference of running sums.
    steps = carried(np.array([edge.covariance for edge in odometry]), invert(poses[1:]))
    drift = np.concatenate([np.zeros((1, 6, 6)), steps.cumsum(axis=0)])
    firsts, seconds, measured, covariances = map(np.array, zip(*closures, strict=True))
    corrections = poses[firsts] @ measured @ invert(poses[seconds])
    agree = np.zeros((len(closures),) * 2, bool)
    for k, correction in enumerate(corrections):
        # From closure k's first pose along the odometry, through each later closure, and back.
        later, here = slice(k + 1, None), poses[seconds[k]]
        gaps = invert(here) @ invert(correction) @ corrections[later] @ here
        along = [
            np.sign(e[later] - e[k])[:, None, None] * (drift[e[later]] - drift[e[k]])
            for e in (firsts, seconds)
        ]
        old, new = adjoint(invert(correction @ here)), adjoint(invert(here))
        spread = old @ along[0] @ old.T + new @ along[1] @ new.T + covariances[k]
        spread += carried(covariances[later], invert(poses[seconds[later]]) @ here)
        errors = to_motion(gaps).reshape(-1, 6, 1)
        chi_squares = (errors * np.linalg.solve(spread, errors)).sum(axis=(1, 2))
        agree[k, later] = agree[later, k] = chi_squares <= GATE
    kept, degrees = np.ones(len(closures), bool), agree.sum(axis=1)
    while degrees[kept].min() < kept.sum() - 1:
        worst = np.flatnonzero(kept)[degrees[kept].argmin()]
        kept[worst], degrees = False, degrees - agree[worst]
    return np.flatnonzero(kept)
