"""Compares one sensor's motion with a reference's, span by span, and fits what differs.

A span's motion is a twist, in which a constant veer, scale or mount is linear:

    mount @ turn     = (1 + TURN) * turn' + (VEER * ahead' + CREEP * time) * z + BIAS * time
    mount @ velocity = (1 + TRAVEL) * velocity' + turn x lever

The primed values are the reference's, over the same span less the sensor's DELAY.
"""

import math
from collections import deque
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.calibration.regression import Estimate, fit
from catslam_ros.odometry.calibration.wheel_errors import CREEP, TRAVEL, TURN, VEER
from catslam_ros.odometry.track import OdometryTrack

MOUNT, LEVER, DELAY, BIAS = slice(4, 7), slice(7, 9), 9, slice(10, 12)
DELAYS_S = np.array([-0.3, -0.2, -0.1, -0.05, -0.02, 0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5])
"""The reference is read at these, and interpolated in between."""
_DELAYS_NS = (1e9 * DELAYS_S).round().astype(int).tolist()
_NO_DELAY = _DELAYS_NS.index(0)
FIRST_SPAN, LONGEST_SPAN, GROWTH = 0.05, 0.5, 1.15
"""In metres and radians together. The first are short, so that a gross fault is soon known."""
FIRST_REST_S, LONGEST_REST_S, REST_GROWTH = 0.5, 15.0, 1.25
MOVING_SPANS, RESTING_SPANS, RECENT_SPANS = 160, 16, 12
PAUSE = 3.0
"""Once there are enough spans, so many are skipped after each run of them, to save time."""
REFIT_SHARE = 0.12
NOISE_SHARE = 0.01
"""Of a span's motion."""
REST_NOISE = 0.4
"""As a share of that in motion."""
RESOLUTION = np.array([0.05, 0.05, 0.03, 0.005, 0.03, 0.03, 0.03, 0.05, 0.05, 0.03, 0.02, 0.02])
"""A parameter with a larger sigma has not been measured."""
MISFIT_SHARE = 0.35
FAR_RAD = math.radians(25)


class Reference(Protocol):
    """An odometry that can be read at any recent stamp."""

    track: OdometryTrack

    def has_broken(self, since_ns: int, until_ns: int) -> bool: ...


class Witness(NamedTuple):
    """What one kind of sensor can tell."""

    prior_sigmas: Array
    """Of each parameter. Zero fixes it."""
    noise: Array
    """The least in each of a twist's six values. It is infinite for what is not measured."""


class _Mark(NamedTuple):
    """The end of a span."""

    stamp_ns: int
    state: Array
    is_first: bool


class _Span(NamedTuple):
    """One piece of the path, as both saw it."""

    twist: Array
    references: Array
    """A twist for each delay."""
    elapsed_s: float


class Comparison:
    """The running estimate of one sensor's errors against a reference."""

    def __init__(self, witness: Witness, place: Array | None = None) -> None:
        """`place` is where the sensor is taken to be on the base."""
        self.estimate = Estimate.prior(witness.prior_sigmas)
        self.misfits: deque[bool] = deque(maxlen=RECENT_SPANS)
        """For each recent span in motion, whether the estimate leaves much of it unexplained."""
        self._witness = witness
        self._place = np.zeros(3) if place is None else place
        self._moving: deque[_Span] = deque(maxlen=MOVING_SPANS)
        self._resting: deque[_Span] = deque(maxlen=RESTING_SPANS)
        self._marks: deque[_Mark] = deque()
        self._last: tuple[_Mark, Pose] | None = None
        self._span = FIRST_SPAN
        self._rest_s = FIRST_REST_S
        self._marked_ns: int | None = None
        self._moved = 0.0
        self._unfitted = 0

    def is_due(self, stamp_ns: int, moved: float) -> bool:
        """Take a step's size by either sensor, and say whether to `mark` its end."""
        self._moved += moved
        if self._marked_ns is None:
            return self._moved >= 0
        return self._moved >= self._span or stamp_ns - self._marked_ns >= 1e9 * self._rest_s

    def mark(self, stamp_ns: int, state: Array) -> None:
        """`state` is the base's pose by the sensor, or a gyro's integral."""
        self._marks.append(_Mark(stamp_ns, state, self._marked_ns is None))
        if self._marked_ns is not None and self._moved >= self._span:
            self._span = min(GROWTH * self._span, LONGEST_SPAN)
        elif self._marked_ns is not None:
            self._rest_s = min(REST_GROWTH * self._rest_s, LONGEST_REST_S)
        self._marked_ns = stamp_ns
        self._moved = 0.0

    def interrupt(self) -> None:
        """The sensor did not measure the last step."""
        self._marked_ns = None

    def restart(self) -> None:
        """Forget the stamps, as when the clock was reset, and keep what was learnt."""
        self.interrupt()
        self._marks.clear()

    def rescale(self, travel: float, turn: float = 1.0) -> None:
        """From now on the sensor's values are so many times larger."""
        for span in *self._moving, *self._resting:
            span.twist[:] *= np.repeat([travel, turn], 3)
        self.restart()
        self.estimate = Estimate.prior(self._witness.prior_sigmas)
        self._fit()

    def update(self, reference: Reference, now_ns: int) -> bool:
        """Use the marks that the reference has passed. Says whether there is a new estimate."""
        while self._marks and self._marks[0].stamp_ns - _DELAYS_NS[0] <= now_ns:
            self._close(self._marks.popleft(), reference)
        if self._unfitted <= REFIT_SHARE * len(self._moving):
            return False
        self._fit()
        if len(self._moving) == MOVING_SPANS and not any(self.misfits):
            self._moved = -PAUSE * REFIT_SHARE * MOVING_SPANS * LONGEST_SPAN
            self.interrupt()
        return True

    def _close(self, mark: _Mark, reference: Reference) -> None:
        last = self._last
        self._last = None
        track = reference.track
        first_ns = track.first_ns or 0
        if mark.stamp_ns < first_ns:
            return
        values = [track.values_at(max(mark.stamp_ns - ns, first_ns)) for ns in _DELAYS_NS]
        if not all(values):
            return
        now = poses.from_xyz_quat(np.array(values))
        self._last = mark, now
        if last is None or mark.is_first:
            return
        start, before = last
        if reference.has_broken(start.stamp_ns - _DELAYS_NS[-1], mark.stamp_ns - _DELAYS_NS[0]):
            return
        steps = poses.invert(before) @ now
        if mark.state.ndim == 1:
            references = _twists(steps)
            twist = np.r_[0, 0, 0, mark.state - start.state]
        else:
            own = poses.invert(start.state) @ mark.state
            twist, references = np.split(_twists(np.concatenate([own[None], steps])), [1])
            twist = twist[0]
            twist[:3] -= poses.skew(self._place) @ twist[3:]
        span = _Span(twist, references, (mark.stamp_ns - start.stamp_ns) / 1e9)
        by_reference = references[_NO_DELAY]
        is_resting = max(abs(by_reference[:3]).max(), abs(twist[:3]).max()) < FIRST_SPAN / 4
        is_resting &= abs(by_reference[3:]).max() < FIRST_SPAN / 4 + 0.005 * span.elapsed_s
        (self._resting if is_resting else self._moving).append(span)
        self._unfitted += 3 if is_resting else 1

    def _fit(self) -> None:
        self._unfitted = 0
        if not (spans := [*self._resting, *self._moving]):
            return
        twists, references, elapsed_s = map(np.array, zip(*spans, strict=True))
        is_moving = np.arange(len(spans)) >= len(self._resting)
        model = _Model(twists, references, elapsed_s, is_moving, self._place, self._witness.noise)
        priors = self._witness.prior_sigmas
        start = self.estimate.values.copy()
        if is_moving.any():
            rough = model.rough_gains(is_moving) * (priors[:2] > 0)
            start[:2] = np.where(self.estimate.is_measured[:2], start[:2], rough)
        start[MOUNT] = model.rough_mount(start[MOUNT], is_moving) * (priors[MOUNT] > 0)
        estimate = fit(model, start, priors, is_moving)
        is_resolved = estimate.sigmas < np.maximum(RESOLUTION, abs(estimate.values) / 10)
        is_resolved[DELAY] &= DELAYS_S[0] - 0.02 < estimate.values[DELAY] < DELAYS_S[-1] + 0.02
        self.estimate = estimate._replace(support=is_resolved * estimate.support)
        self.misfits.clear()
        self.misfits += model.misfits(self.estimate.values)[is_moving].tolist()


class _Model:
    """The residuals of stacked spans."""

    def __init__(
        self,
        twists: Array,
        references: Array,
        elapsed_s: Array,
        is_moving: Array,
        place: Array,
        noise: Array,
    ) -> None:
        self._twists = twists
        self._references = references
        self._elapsed_s = elapsed_s
        self._place = place
        self._rows = np.flatnonzero(np.isfinite(noise))
        self._sizes = np.maximum(
            np.linalg.norm(twists, axis=1),
            np.linalg.norm(references[:, _NO_DELAY, self._rows], axis=1),
        )
        self._sigmas = noise[self._rows] + NOISE_SHARE * self._sizes[:, None]
        self._sigmas[~is_moving] *= REST_NOISE
        # At a steady speed a creep looks like a veer. Only a gyro's is large enough to tell.
        self._creeping_s = elapsed_s * (np.isinf(noise[0]) | ~is_moving)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        values[DELAY] = delay_s = min(max(values[DELAY], DELAYS_S[0]), DELAYS_S[-1])
        theirs = self._reference(delay_s)
        rate = (self._reference(delay_s + 0.02) - self._reference(delay_s - 0.02)) / 0.04
        rotation = poses.from_motion([0, 0, 0, *values[MOUNT]])[:3, :3]
        velocity = self._twists[:, :3] @ rotation.T
        turn = self._twists[:, 3:] @ rotation.T
        lever = self._place + np.append(values[LEVER], 0)
        gains = np.repeat(1 + values[[TRAVEL, TURN]], 3)
        turning = poses.skew(turn)
        residuals = np.hstack([velocity - turning @ lever, turn]) - gains * theirs
        residuals[:, 5] -= values[VEER] * theirs[:, 0] + values[CREEP] * self._elapsed_s
        residuals[:, 3:5] -= values[BIAS] * self._elapsed_s[:, None]
        jacobians = np.zeros((*residuals.shape, len(values)))
        jacobians[:, :3, TRAVEL] = -theirs[:, :3]
        jacobians[:, 3:, TURN] = -theirs[:, 3:]
        jacobians[:, 5, VEER] = -theirs[:, 0]
        jacobians[:, [3, 4, 5], [BIAS.start, BIAS.start + 1, CREEP]] = -self._creeping_s[:, None]
        # The reference's motion stands for the sensor's here, or noise would seem to measure axes.
        jacobians[:, :3, MOUNT] = -poses.skew(gains[0] * theirs[:, :3])
        jacobians[:, 3:, MOUNT] = -poses.skew(gains[3] * theirs[:, 3:])
        jacobians[:, :3, LEVER] = -poses.skew(gains[3] * theirs[:, 3:])[..., :2]
        jacobians[:, :, DELAY] = -gains * rate
        rows = self._rows
        return residuals[:, rows] / self._sigmas, jacobians[:, rows] / self._sigmas[..., None]

    def misfits(self, values: Array) -> Array:
        errors = np.linalg.norm(self(values.copy())[0] * self._sigmas, axis=1)
        return np.asarray(errors > MISFIT_SHARE * self._sizes + FIRST_SPAN / 2)

    def rough_gains(self, is_moving: Array) -> Array:
        """TRAVEL and TURN from the sizes alone, each in the spans that have most of it."""
        ours, theirs = (
            np.linalg.norm(each[is_moving].reshape(-1, 2, 3), axis=2)
            for each in (self._twists, self._references[:, _NO_DELAY])
        )
        is_used = theirs > np.maximum(theirs[:, ::-1], FIRST_SPAN / 2)
        ratios = [ours[used, i] / theirs[used, i] for i, used in enumerate(is_used.T)]
        return np.array([np.median(each) - 1 if len(each) else 0.0 for each in ratios])

    def rough_mount(self, last: Array, is_moving: Array) -> Array:
        """Kabsch's rotation between the directions of motion, if the `last` is far from that."""
        ours = self._twists[is_moving].reshape(-1, 2, 3).copy()
        theirs = self._references[is_moving, _NO_DELAY].reshape(-1, 2, 3)
        ours[:, 0] -= np.cross(ours[:, 1], self._place) * bool(ours[:, 0].any())
        lengths = np.linalg.norm(ours, axis=2, keepdims=True)
        ours = (ours / (lengths + 0.2 * lengths.max(axis=1, keepdims=True) + 1e-9)).reshape(-1, 3)
        theirs = theirs.reshape(-1, 3)
        before = Rotation.from_rotvec(last)
        # An axis that the motion leaves open keeps its last value.
        left, _, right = np.linalg.svd(theirs.T @ ours + 2 * FIRST_SPAN * before.as_matrix())
        left[:, 2] *= np.linalg.det(left @ right)
        found = Rotation.from_matrix(left @ right)
        return found.as_rotvec() if (found * before.inv()).magnitude() > FAR_RAD else last

    def _reference(self, delay_s: float) -> Array:
        index = min(max(int(np.searchsorted(DELAYS_S, delay_s)), 1), len(DELAYS_S) - 1)
        share = (DELAYS_S[index] - delay_s) / (DELAYS_S[index] - DELAYS_S[index - 1])
        before, after = self._references[:, index - 1], self._references[:, index]
        return np.asarray(after + share * (before - after))


def _twists(steps: Pose) -> Array:
    """The logarithms of stacked poses, to second order in the turn."""
    twists = poses.to_motion(steps)
    turning = poses.skew(twists[:, 3:])
    swung = turning @ twists[:, :3, None]
    twists[:, :3] += (turning @ swung / 12 - swung / 2)[..., 0]
    return twists
