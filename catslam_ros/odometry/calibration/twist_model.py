"""How one sensor's motion follows from a reference's, given what is wrong between them.

A span's motion is a twist, in which a constant veer, scale or mount is linear:

    MOUNT @ turn     = (1 + TURN) * turn' + (VEER * ahead' + CREEP * time) * z + BIAS * time
    MOUNT @ velocity = (1 + TRAVEL) * velocity' + turn x (place + LEVER)

The primed values are the reference's, over the same span less the sensor's DELAY.
"""

import math
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.odometry.calibration.wheel_errors import CREEP, TRAVEL, TURN, VEER

MOUNT, LEVER, DELAY, BIAS = slice(4, 7), slice(7, 9), 9, slice(10, 12)
DELAYS_S = np.array([-0.3, -0.2, -0.1, -0.05, -0.02, 0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5])
"""The reference is read at these, and interpolated in between."""
NO_DELAY = DELAYS_S.tolist().index(0)
SLIGHT = 0.025
"""A smaller travel or turn may be noise, which would seem to measure a scale and an axis."""
NOISE_SHARE = 0.01
"""Of a span's motion."""
REST_NOISE = 0.4
"""As a share of that in motion."""
MISFIT_SHARE = 0.35
FAR_RAD = math.radians(20)


class Witness(NamedTuple):
    """What one kind of sensor can tell."""

    prior_sigmas: Array
    """Of each parameter. Zero fixes it."""
    noise: Array
    """The least in each of a twist's six values. It is infinite for what is not measured."""
    lasting_path: float = 3.5
    """What holds over a shorter path may be one slip. It is mended, but not yet named."""
    may_pause: bool = False
    """Whether spans are skipped once there are many. It saves time, and delays a new fault."""


class Spans(NamedTuple):
    """Pieces of the path, as both saw them. Each field has a row for each, or is one row."""

    twists: Array
    """Of the sensor itself, in the base's axes."""
    references: Array
    """A twist for each delay."""
    elapsed_s: Array
    is_moving: Array


class TwistModel:
    """The residuals of spans, as `regression.fit` takes them."""

    def __init__(self, spans: Spans, witness: Witness, place: Array, turned: Array) -> None:
        """`turned` is the last rough rotation of the mount, to which MOUNT is a small addition."""
        self._spans = spans
        self._place = place
        self._rows = rows = np.flatnonzero(np.isfinite(witness.noise))
        self.sizes = np.maximum(
            np.linalg.norm(spans.twists, axis=1),
            np.linalg.norm(spans.references[:, NO_DELAY, rows], axis=1),
        )
        self._sigmas = witness.noise[rows] + NOISE_SHARE * self.sizes[:, None]
        self._sigmas[~spans.is_moving] *= REST_NOISE
        self._lengths = np.linalg.norm(spans.references[:, NO_DELAY].reshape(-1, 2, 3), axis=2)
        self._is_clear = np.repeat(self._lengths > SLIGHT, 3, axis=1) & spans.is_moving[:, None]
        # At a steady speed a creep looks like a veer, so it is measured at rest. A gyro's bias is
        # too large to wait for that.
        is_gyro = 0 not in rows
        self._creeping_s = spans.elapsed_s * (is_gyro | ~spans.is_moving)
        self.carries_creep = False
        """Whether that is taken off the spans in motion too. Set it once the creep is sure."""
        self._is_telling = self._is_clear[:, 5] if is_gyro else spans.is_moving
        self.turned = self._rough_mount(turned)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        twists, _, elapsed_s, _ = self._spans
        values[DELAY] = delay_s = min(max(values[DELAY], DELAYS_S[0]), DELAYS_S[-1])
        theirs = self._reference(delay_s)
        rate = (self._reference(delay_s + 0.02) - self._reference(delay_s - 0.02)) / 0.04
        rotation = poses.from_motion([0, 0, 0, *values[MOUNT]])[:3, :3] @ self.turned
        residuals = (twists.reshape(-1, 3) @ rotation.T).reshape(-1, 6)
        residuals[:, :3] -= residuals[:, 3:] @ poses.skew(self._place + np.append(values[LEVER], 0))
        gains = np.repeat(1 + values[[TRAVEL, TURN]], 3)
        residuals -= gains * theirs
        residuals[:, 5] -= values[VEER] * theirs[:, 0] + values[CREEP] * self._creeping_s
        if self.carries_creep:
            residuals[:, 5] -= values[CREEP] * (elapsed_s - self._creeping_s)
        residuals[:, 3:5] -= values[BIAS] * elapsed_s[:, None]

        clear = self._is_clear * theirs
        turning = poses.skew((gains * clear).reshape(-1, 2, 3)).reshape(-1, 6, 3)
        jacobians = np.zeros((*residuals.shape, len(values)))
        jacobians[:, :3, TRAVEL] = clear[:, :3]
        jacobians[:, 3:, TURN] = clear[:, 3:]
        jacobians[:, 5, VEER] = clear[:, 0]
        jacobians[:, [3, 4, 5], [BIAS.start, BIAS.start + 1, CREEP]] = self._creeping_s[:, None]
        jacobians[:, :, MOUNT] = turning
        jacobians[:, :3, LEVER] = turning[:, 3:, :2]
        jacobians[:, :, DELAY] = gains * rate
        rows = self._rows
        return residuals[:, rows] / self._sigmas, jacobians[:, rows] / -self._sigmas[..., None]

    def misfits(self, values: Array) -> Array:
        """For each span in motion, or for a gyro in a turn, whether much is left unexplained."""
        errors = np.linalg.norm(self(values.copy())[0] * self._sigmas, axis=1)
        return np.asarray(errors > MISFIT_SHARE * self.sizes + SLIGHT)[self._is_telling]

    def rough_gains(self) -> Array:
        """TRAVEL and TURN from the sizes alone, each in the spans that have most of it."""
        ours = np.linalg.norm(self._spans.twists.reshape(-1, 2, 3), axis=2)
        theirs = self._lengths
        is_used = (theirs > np.maximum(theirs[:, ::-1], SLIGHT)) & self._spans.is_moving[:, None]
        ratios = [ours[used, i] / theirs[used, i] for i, used in enumerate(is_used.T)]
        return np.array([np.median(each) - 1 if len(each) else 0.0 for each in ratios])

    def _rough_mount(self, last: Array) -> Array:
        """Kabsch's rotation between the directions of motion, if the `last` is far from that."""
        ours = self._spans.twists.reshape(-1, 2, 3)
        theirs = (self._is_clear * self._spans.references[:, NO_DELAY]).reshape(-1, 2, 3)
        # In a turn, the sensor also swings about the base.
        theirs[:, 0] *= (self._lengths[:, 0] > 2 * self._lengths[:, 1])[:, None]
        lengths = np.linalg.norm(ours, axis=2, keepdims=True)
        ours = ours / (lengths + 0.2 * lengths.max(axis=1, keepdims=True) + 1e-9)
        # An axis that the motion leaves open keeps its last value, and the vertical most firmly.
        firmness = np.diag([2, 2, 3]) * SLIGHT
        left, _, right = np.linalg.svd(
            theirs.reshape(-1, 3).T @ ours.reshape(-1, 3) + firmness @ last
        )
        left[:, 2] *= np.linalg.det(left @ right)
        found: Array = left @ right
        return found if poses.angle_rad(found @ last.T) > FAR_RAD else last

    def _reference(self, delay_s: float) -> Array:
        index = min(max(int(np.searchsorted(DELAYS_S, delay_s)), 1), len(DELAYS_S) - 1)
        share = (DELAYS_S[index] - delay_s) / (DELAYS_S[index] - DELAYS_S[index - 1])
        before, after = self._spans.references[:, index - 1], self._spans.references[:, index]
        return np.asarray(after + share * (before - after))
