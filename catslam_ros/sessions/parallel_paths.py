"""Tells a neighbouring aisle from drift, by how long the robot has kept its distance from it."""

import numpy as np
from scipy.spatial.distance import cdist

from catslam_ros.arrays import Array
from catslam_ros.graph.acceptance import Acceptance
from catslam_ros.graph.factor_graph import FactorGraph

ON_PATH_M = 1.0
SIGMAS = 3.0
MAX_KEYFRAMES = 400


def ran_beside(graph: FactorGraph, acceptance: Acceptance, match: int, shift: Array) -> bool:
    """Whether a closure that shifts the robot by x and y would lay its path on a parallel one.

    Drift grows from nothing. So it is none if the robot was as far off that path when they were
    last so surely related that no drift could explain it. `match` is a node of that path.
    """
    positions = graph.positions()[:, :2]
    others = np.arange(max(match - MAX_KEYFRAMES, 0), min(match + MAX_KEYFRAMES, len(positions)))
    trail = np.arange(len(positions) - 1, max(match, len(positions) - MAX_KEYFRAMES), -1)
    if not len(trail):
        return False
    # Each keyframe is compared only with earlier ones that it has left well behind.
    driven_m = np.r_[0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum()]
    is_recent = driven_m[trail, None] - driven_m[others] < 2 * np.linalg.norm(shift)
    shifted_m, unshifted_m = (
        np.where(is_recent, np.inf, cdist(positions[trail] + each, positions[others]))
        for each in (shift, 0.0)
    )
    is_beside = (shifted_m.min(axis=1) < ON_PATH_M) & (unshifted_m.min(axis=1) > ON_PATH_M)
    if not (count := int(np.argmin(np.append(is_beside, False)))):
        return False
    first = graph.indices()[trail[count - 1]]
    (variance_m2,) = acceptance.variances_m2(first, others[[shifted_m[count - 1].argmin()]])
    return bool(SIGMAS**2 * variance_m2 < shift @ shift)
