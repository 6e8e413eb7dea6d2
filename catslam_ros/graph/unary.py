"""Unary factors in the solver, and the axes in which they take over from a fixed root."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.poses import compose, from_motion, invert, skew

MAX_SIGMA_M, MAX_SIGMA_RAD = 100.0, 0.1
"""An axis of the root is observed once the factors give it so well. Until then it stays fixed, or
a few noisy positions would turn the whole map about."""
MAX_STEPS = 30
TOLERANCE = 1e-6


class UnaryEdge(NamedTuple):
    """A `UnaryFactor` on a numbered pose, or a stack of them."""

    pose: Any
    """Its number, or an array of them."""
    in_base: Array
    """Homogeneous: it ends in 1 for a point, and in 0 for a direction."""
    in_map: Array
    information: Array

    def linearised(self, map_from_base: Pose) -> tuple[Array, Array]:
        """The error, and its 3x6 Jacobian for a shift and a turn along the map's axes."""
        predicted = (map_from_base @ self.in_base[..., None])[..., :3, 0]
        is_point = self.in_base[..., 3:]
        # A direction is linearised at its measured value, so that gravity says nothing of yaw.
        levers = np.where(is_point, predicted - map_from_base[..., :3, 3], self.in_map)
        jacobian = np.concatenate([is_point[..., None] * np.eye(3), -skew(levers)], axis=-1)
        return predicted - self.in_map, jacobian


class Gauge(NamedTuple):
    """Where unary factors put a root, and projections onto the map's axes that they leave open."""

    map_from_root: Pose
    fixed_shifts: Array
    fixed_turns: Array

    @property
    def ranks(self) -> tuple[int, int]:
        return round(self.fixed_shifts.trace()), round(self.fixed_turns.trace())


def fit_gauge(edges: Sequence[UnaryEdge], poses: Pose, root: int) -> Gauge:
    """Move a connected component rigidly onto its factors, by Gauss-Newton in the observed axes."""
    stack = UnaryEdge(*map(np.array, zip(*edges, strict=True)))
    pose = poses[root]
    in_root = invert(pose) @ poses[stack.pose] @ stack.in_base[..., None]
    stack = stack._replace(in_base=in_root[..., 0])
    for _ in range(MAX_STEPS):
        errors, jacobians = stack.linearised(pose)
        weighted = jacobians.swapaxes(1, 2) @ stack.information
        hessian, gradient = (weighted @ jacobians).sum(0), (weighted @ errors[..., None]).sum(0)
        # Shifts are eliminated first, so that a turn is free only if no shift can stand in for it.
        shifts, fixed_shifts = _observed(hessian[:3, :3], MAX_SIGMA_M)
        gain = hessian[3:, :3] @ shifts
        turns, fixed_turns = _observed(hessian[3:, 3:] - gain @ hessian[:3, 3:], MAX_SIGMA_RAD)
        turn = turns @ (gain @ gradient[:3] - gradient[3:])
        step = np.append(-shifts @ (gradient[:3] + hessian[:3, 3:] @ turn), turn)
        pose = compose(from_motion(step)[:3, :3] @ pose[:3, :3], pose[:3, 3] + step[:3])
        if np.abs(step).max() < TOLERANCE:
            break
    return Gauge(pose, fixed_shifts, fixed_turns)


def _observed(information: Array, max_sigma: float) -> tuple[Array, Array]:
    """The covariance along the axes that are observed, and the projection onto the others."""
    values, axes = np.linalg.eigh(information)
    is_observed = values > max_sigma**-2
    observed, others = axes[:, is_observed], axes[:, ~is_observed]
    return observed / values[is_observed] @ observed.T, others @ others.T
