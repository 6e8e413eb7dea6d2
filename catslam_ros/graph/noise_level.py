"""How much noisier than stated the odometry and the closures are, learnt from short cycles."""

import numpy as np
import scipy.linalg

from catslam_ros.arrays import Array
from catslam_ros.graph.cycles import Cycle

OCTAVES = np.arange(-24.0, 13.0)
FACTORS = 2.0**OCTAVES
# Student's t, so that a slip or a bad closure among the cycles does not set the level.
DEGREES_OF_FREEDOM = 4.0
# On Gaussian errors that fit gives 0.7 of the variance, which this makes up for.
HEADROOM = 1.5
# Each cycle is one of several that share their edges, and the last few hundred count.
CYCLE_WEIGHT = 0.3
MEMORY = 0.995


class NoiseLevel:
    """The likeliest pair of factors on the two variances, searched on a grid."""

    def __init__(self, floor: float) -> None:
        self._floor = floor
        self._log_prior = -0.5 * (np.abs(OCTAVES)[:, None] + np.abs(OCTAVES))
        self._log_likelihood = np.zeros_like(self._log_prior)
        self.odometry = self.closures = 1.0

    def learn(self, cycle: Cycle) -> None:
        # In this basis both covariances are diagonal, whatever the factors.
        shares, basis = scipy.linalg.eigh(
            cycle.odometry, cycle.odometry + cycle.closures, check_finite=False
        )
        shares = shares.clip(0, 1)[:, None, None]
        squares = (cycle.error @ basis)[:, None, None] ** 2
        variances = shares * FACTORS[:, None] + (1 - shares) * FACTORS
        misfit = (1 + squares / (DEGREES_OF_FREEDOM * variances)).prod(0)
        cost = np.log(variances.prod(0)) + (DEGREES_OF_FREEDOM + 1) * np.log(misfit)
        self._log_likelihood = MEMORY * self._log_likelihood - CYCLE_WEIGHT * cost / 2
        best = divmod(int(np.argmax(self._log_likelihood + self._log_prior)), len(FACTORS))
        self.odometry, self.closures = (max(self._floor, HEADROOM * FACTORS[i]) for i in best)

    def covariance(self, cycle: Cycle) -> Array:
        """Of the cycle's error, if nothing unusual happened on the way."""
        return self.odometry * cycle.odometry + self.closures * cycle.closures
