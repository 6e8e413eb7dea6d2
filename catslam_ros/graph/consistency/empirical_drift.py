"""Empirical drift: the odometry's error over earlier long loops, relative to its noise model.

After kilometres of new road the model admits any street in the district, look-alikes included. So
its covariance is scaled down if earlier loops closed far better than it predicts.
"""

from collections.abc import Sequence

import numpy as np

from catslam_ros.graph.consistency.cycles import Cycle
from catslam_ros.graph.edge import squared_distance

LONG_M = 5.0
"""A cycle is long if the model leaves its position at least this uncertain."""
# Each earlier loop scales the variance by this, down to HEADROOM times the worst variance ratio.
TRUST_PER_LOOP = 0.3
HEADROOM = 3.0
# Lower bound on that scale.
LEAST = 0.01


def is_long(cycle: Cycle) -> bool:
    return bool(cycle.odometry[0, 0] + cycle.odometry[1, 1] > LONG_M**2)


def variance_ratio(cycle: Cycle) -> float:
    """The cycle's chi-square per axis: observed variance over modelled variance."""
    return squared_distance(cycle.error, cycle.covariance) / len(cycle.error)


def chi_square(cycle: Cycle, variance_ratios: Sequence[float]) -> float:
    """A long cycle's chi-square, with its covariance scaled by earlier loops' variance ratios."""
    share = np.clip(
        max(TRUST_PER_LOOP ** len(variance_ratios), HEADROOM * max(variance_ratios, default=0)),
        LEAST,
        1,
    )
    return squared_distance(cycle.error, share * cycle.covariance + (1 - share) * cycle.closures)
