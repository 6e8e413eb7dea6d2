"""How well the odometry has really done over long loops, against what its noise model allows.

After kilometres of new road the model admits any street in the district, look-alikes included.
Odometry that has closed earlier loops far better than that is held to its record.
"""

from collections.abc import Sequence

import numpy as np

from catslam_ros.graph.consistency.cycles import Cycle
from catslam_ros.graph.edge import squared_distance

LONG_M = 5.0
"""A cycle is long if the model leaves its position at least this uncertain."""
# Each loop on record may cut the variance by this much, down to a few times the worst of them.
TRUST_PER_LOOP = 0.3
HEADROOM = 3.0
LEAST = 0.01


def is_long(cycle: Cycle) -> bool:
    return bool(cycle.odometry[0, 0] + cycle.odometry[1, 1] > LONG_M**2)


def variance_ratio(cycle: Cycle) -> float:
    """The share of the modelled variance that this cycle needed."""
    return squared_distance(cycle.error, cycle.covariance) / len(cycle.error)


def chi_square(cycle: Cycle, variance_ratios: Sequence[float]) -> float:
    """A long cycle's squared distance, by the record of these earlier ones."""
    share = np.clip(
        max(TRUST_PER_LOOP ** len(variance_ratios), HEADROOM * max(variance_ratios, default=0)),
        LEAST,
        1,
    )
    return squared_distance(cycle.error, share * cycle.covariance + (1 - share) * cycle.closures)
