"""How much noisier than stated the odometry and the closures are, learnt from short cycles."""

import numpy as np
import scipy.linalg

from catslam_ros.arrays import Array

OCTAVES = np.arange(-14.0, 13.0)
FACTORS = 2.0**OCTAVES
# The prior needs more evidence to lower a stated variance than to raise it.
LOG_PRIOR = -0.5 * np.abs(OCTAVES) - 3.0 * (OCTAVES < 0)
# Student's t, so that a slip or a bad closure among the cycles does not set the level.
DEGREES_OF_FREEDOM = 4.0
# On Gaussian errors that fit gives 0.7 of the variance, which this makes up for.
HEADROOM = 1.5
# Cycles are down-weighted because they share edges. Only the last few hundred count.
CYCLE_WEIGHT = 0.3
MEMORY = 0.995


class NoiseLevel:
    """An online estimator of the scale factors on the odometry and closure variances.

    It searches a grid for the likeliest pair.
    """

    def __init__(self, floor: float) -> None:
        self._floor = floor
        self._log_prior = LOG_PRIOR[:, None] + LOG_PRIOR
        self._log_likelihood = np.zeros_like(self._log_prior)
        self.odometry = self.closures = 1.0

    def learn(self, error: Array, odometry: Array, closures: Array) -> None:
        """Take one cycle's error, and the stated covariances of its two kinds of edge."""
        # In this basis both covariances are diagonal, whatever the factors.
        shares, basis = scipy.linalg.eigh(odometry, odometry + closures, check_finite=False)
        shares = shares.clip(0, 1)[:, None, None]
        squares = (error @ basis)[:, None, None] ** 2
        variances = shares * FACTORS[:, None] + (1 - shares) * FACTORS
        student_t = (1 + squares / (DEGREES_OF_FREEDOM * variances)).prod(0)
        cost = np.log(variances.prod(0)) + (DEGREES_OF_FREEDOM + 1) * np.log(student_t)
        self._log_likelihood = MEMORY * self._log_likelihood - CYCLE_WEIGHT * cost / 2
        best = divmod(int(np.argmax(self._log_likelihood + self._log_prior)), len(FACTORS))
        self.odometry, self.closures = (max(self._floor, HEADROOM * FACTORS[i]) for i in best)
