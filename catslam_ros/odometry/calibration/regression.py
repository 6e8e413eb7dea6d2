"""A robust fit of a few parameters to many short comparisons, which knows what it cannot tell."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array

WIDTHS = 100.0, 30.0, 10.0, 5.0, 3.0, 3.0
"""Of the kernel in each iteration, in sigmas. The first turn looks like an outlier until the
parameters have been fitted to it, so the kernel starts wide (graduated non-convexity)."""
MAD_TO_SIGMA = 1.48
SIGMAS = 3.0
MIN_SUPPORT, LASTING_SUPPORT = 2.5, 5.0
MIN_AGREEMENT, LASTING_AGREEMENT = 0.6, 0.72

Model = Callable[[Array], tuple[Array, Array]]
"""From the parameters to residuals (spans, rows) and their Jacobians (spans, rows, parameters),
both divided by the least noise that each row can have."""


class Estimate(NamedTuple):
    """The parameters, and how far each can be believed."""

    values: Array
    sigmas: Array
    support: Array
    """The effective number of spans that measure each. One slip can be explained by anything."""
    agreement: Array
    """The share of those spans that fit."""

    @property
    def is_measured(self) -> Array:
        return np.asarray((self.support >= MIN_SUPPORT) & (self.agreement >= MIN_AGREEMENT))

    @property
    def is_lasting(self) -> Array:
        return np.asarray((self.support >= LASTING_SUPPORT) & (self.agreement >= LASTING_AGREEMENT))

    @property
    def significant(self) -> Array:
        """The values, with zero for each that may be zero."""
        is_clear = self.is_measured & (abs(self.values) > SIGMAS * self.sigmas)
        return np.where(is_clear, self.values, 0.0)

    @staticmethod
    def prior(sigmas: Array) -> "Estimate":
        return Estimate(0 * sigmas, sigmas, 0 * sigmas, 0 * sigmas)


def fit(model: Model, start: Array, prior_sigmas: Array, is_usual: Array) -> Estimate:
    """Iteratively reweighted least squares with Geman and McClure's kernel, span by span.

    The prior's mean is zero, and a sigma of zero fixes a parameter. The spans that are marked
    `is_usual`, and the rest, each have their noise raised to their scatter.
    """
    free = np.flatnonzero(prior_sigmas)
    prior = prior_sigmas[free] ** -2.0
    values = start.copy()
    for width in WIDTHS:
        residuals, jacobians = model(values)
        scales = np.ones_like(residuals)
        for group in filter(np.any, (is_usual, ~is_usual)):
            scatter = MAD_TO_SIGMA * np.median(abs(residuals[group]), axis=0)
            scales[group] = np.maximum(scatter, 1.0)
        residuals = residuals / scales
        jacobians = jacobians[..., free] / scales[..., None]
        weights = (1 + np.square(residuals).sum(axis=1) / (2 * width**2)) ** -2.0
        rows = (jacobians * np.sqrt(weights)[:, None, None]).reshape(-1, len(free))
        errors = (residuals * np.sqrt(weights)[:, None]).ravel()
        covariance = np.linalg.inv(rows.T @ rows + np.diag(prior))
        values[free] -= covariance @ (rows.T @ errors + prior * values[free])
    influence = np.square(jacobians).sum(axis=1) + 1e-300
    influence /= influence.max(axis=0)
    counted = weights[:, None] * influence
    sigmas, support, agreement = np.zeros((3, len(values)))
    sigmas[free] = np.sqrt(covariance.diagonal())
    support[free] = counted.sum(axis=0) ** 2 / (np.square(counted).sum(axis=0) + 1e-300)
    agreement[free] = np.sqrt(weights) @ influence / influence.sum(axis=0)
    return Estimate(values, sigmas, support, agreement)
