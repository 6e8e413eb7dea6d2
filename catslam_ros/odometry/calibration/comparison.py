"""Compares one sensor's motion with a reference's, span by span, and fits what differs."""

import math
from collections import deque
from typing import NamedTuple, Protocol

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.calibration.regression import MIN_SUPPORT, Estimate, fit
from catslam_ros.odometry.calibration.twist_model import (
    DELAY,
    DELAYS_S,
    FAR_RAD,
    MISFIT_SHARE,
    MOUNT,
    NO_DELAY,
    SLIGHT,
    Spans,
    TwistModel,
    Witness,
)
from catslam_ros.odometry.calibration.twists import twists_between
from catslam_ros.odometry.calibration.wheel_errors import CREEP, TRAVEL
from catslam_ros.odometry.track import OdometryTrack

_DELAYS_NS = (1e9 * DELAYS_S).round().astype(int).tolist()
FIRST_SPAN, LONGEST_SPAN, GROWTH = 0.05, 0.8, 1.15
"""In metres or radians. The first are short, so that a gross fault is soon known."""
TOP_SPEED_M_S = 1.2
"""A faster robot's spans are longer, so that those kept still cover minutes."""
FIRST_REST_S, LONGEST_REST_S, REST_GROWTH = 0.25, 15.0, 1.25
MOVING_SPANS, RESTING_SPANS, RECENT_SPANS = 200, 16, 12
SETTLED_FITS, SETTLED_SHARE = 3, 0.1
"""What has changed by more in the last fits is mended, but not yet named."""
PAUSE = 1.5
"""Once there are enough spans, so many are skipped for each that is used, to save time."""
MATURE_SPANS, REFIT_SHARES = 60, (0.12, 0.2)
"""It is fitted again when this share of the spans is new, before and after that many."""
RESOLUTION = np.array([0.05, 0.05, 0.03, 0.005, 0.03, 0.03, 0.03, 0.05, 0.05, 0.03, 0.02, 0.02])
"""A parameter with a larger sigma has not been measured."""
MAX_CREEP_RAD_S = 0.005
_IS_OF_REST = np.arange(len(RESOLUTION)) == CREEP


class Reference(Protocol):
    """An odometry that can be read at any recent stamp."""

    track: OdometryTrack

    def has_broken(self, since_ns: int, until_ns: int) -> bool: ...


class _Mark(NamedTuple):
    """The end of a span."""

    stamp_ns: int
    state: Array
    is_first: bool


class Comparison:
    """The running estimate of one sensor's errors against a reference."""

    def __init__(self, witness: Witness, place: Array | None = None) -> None:
        """`place` is where the sensor is taken to be on the base."""
        self.estimate = Estimate.prior(witness.prior_sigmas)
        self.misfits: deque[bool] = deque(maxlen=RECENT_SPANS)
        """For each recent span in motion, whether the estimate leaves much of it unexplained."""
        self.turned: Array = np.eye(3)
        """The mount's rough rotation, if it is grossly off. The estimate's comes on top."""
        self.is_far_out_of_step = False
        """Whether the delay seems to be beyond those that are tried."""
        self._recent: deque[Array] = deque(maxlen=SETTLED_FITS)
        self._witness = witness
        self._place = np.zeros(3) if place is None else place
        self._swing = -poses.skew(self._place)
        self._moving: deque[Spans] = deque(maxlen=MOVING_SPANS)
        self._resting: deque[Spans] = deque(maxlen=RESTING_SPANS)
        self._marks: deque[_Mark] = deque()
        self._last: tuple[_Mark, Array] | None = None
        self.span_m = FIRST_SPAN
        self._span_rad = 2 * FIRST_SPAN
        self._rest_s = FIRST_REST_S
        self._marked_ns: int | None = None
        self._travel_m = self._turn_rad = 0.0
        self._unfitted = 0

    @property
    def signs(self) -> Array:
        """Of each axis, if the mount seems half a turn off. Miswired encoders look the same."""
        diagonal = self.turned.diagonal()
        return np.sign(diagonal) if abs(diagonal).min() > math.cos(2 * FAR_RAD) else np.ones(3)

    def rotation(self, values: Array) -> Array:
        """The mount's whole error, by the estimate's values or by some of them."""
        return np.asarray(poses.from_motion([0, 0, 0, *values[MOUNT]])[:3, :3] @ self.turned)

    def is_due(self, stamp_ns: int, travel_m: float, turn_rad: float) -> bool:
        """Take a step's size by either sensor, and say whether to `mark` its end."""
        self._travel_m += travel_m
        self._turn_rad += turn_rad
        if self._marked_ns is None:
            return self._travel_m + self._turn_rad >= 0
        elapsed_s = (stamp_ns - self._marked_ns) / 1e9
        if self._turn_rad >= self._span_rad:
            return True
        if self._travel_m >= self.span_m:
            return elapsed_s * TOP_SPEED_M_S >= self.span_m
        return elapsed_s >= self._rest_s

    def mark(self, stamp_ns: int, state: Array) -> None:
        """`state` is the base's pose by the sensor, or a gyro's integral."""
        state = poses.to_xyz_quat(state) if state.ndim == 2 else state
        self._marks.append(_Mark(stamp_ns, state, self._marked_ns is None))
        if self._marked_ns is not None:
            if self._turn_rad >= self._span_rad:
                self._span_rad = min(GROWTH * self._span_rad, LONGEST_SPAN)
            elif self._travel_m >= self.span_m:
                self.span_m = min(GROWTH * self.span_m, LONGEST_SPAN)
            else:
                self._rest_s = min(REST_GROWTH * self._rest_s, LONGEST_REST_S)
        self._marked_ns = stamp_ns
        self._travel_m = self._turn_rad = 0.0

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
            span.twists[:] *= np.repeat([travel, turn], 3)
        self.restart()
        self.estimate = Estimate.prior(self._witness.prior_sigmas)
        self._fit()

    def update(self, reference: Reference, now_ns: int) -> bool:
        """Use the marks that the reference has passed. Says whether there is a new estimate."""
        while self._marks and self._marks[0].stamp_ns - _DELAYS_NS[0] <= now_ns:
            self._close(self._marks.popleft(), reference)
        is_mature = len(self._moving) > MATURE_SPANS
        if not self._unfitted or self._unfitted <= REFIT_SHARES[is_mature] * len(self._moving):
            return False
        skipped = PAUSE * self._unfitted * LONGEST_SPAN
        self._fit()
        if is_mature and self._witness.may_pause and not any(self.misfits):
            self._travel_m = -skipped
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
        now = np.array(values)
        self._last = mark, now
        if last is None or mark.is_first:
            return
        start, before = last
        if reference.has_broken(start.stamp_ns - _DELAYS_NS[-1], mark.stamp_ns - _DELAYS_NS[0]):
            return
        references = twists_between(before, now)
        is_gyro = len(mark.state) == 3
        if is_gyro:
            twist = np.concatenate([np.zeros(3), mark.state - start.state])
        else:
            (twist,) = twists_between(start.state[None], mark.state[None])
            twist[:3] += self._swing @ twist[3:]
        elapsed_s = (mark.stamp_ns - start.stamp_ns) / 1e9
        # A gyro's bias may be far larger than any creep.
        sizes = abs(references[NO_DELAY])
        sizes = (sizes if is_gyro else np.maximum(sizes, abs(twist))).tolist()
        is_resting = max(*sizes[:3], max(sizes[3:]) - MAX_CREEP_RAD_S * elapsed_s) < SLIGHT / 2
        span = Spans(twist, references, np.array(elapsed_s), np.array(not is_resting))
        (self._resting if is_resting else self._moving).append(span)
        self._unfitted += 3 if is_resting else 1
        if not (is_resting or self._witness.may_pause) and self._is_odd(twist, references):
            self._unfitted = MOVING_SPANS

    def _is_odd(self, twist: Array, references: Array) -> bool:
        """A rough test of a span, which brings the next fit forward."""
        gains = np.repeat(1 + self.estimate.significant[:2], 3) * np.isfinite(self._witness.noise)
        ours, theirs = math.hypot(*twist), math.hypot(*gains * references[NO_DELAY])
        return theirs > 2 * SLIGHT and not math.isclose(ours, theirs, rel_tol=MISFIT_SHARE)

    def _fit(self) -> None:
        self._unfitted = 0
        if not (self._resting or self._moving):
            return
        spans = Spans(*map(np.array, zip(*self._resting, *self._moving, strict=True)))
        model = TwistModel(spans, self._witness, self._place, self.turned)
        model.carries_creep |= (
            self.estimate.is_lasting[CREEP] and self.estimate.significant[CREEP] != 0
        )
        priors = self._witness.prior_sigmas
        start = self.estimate.values.copy()
        start[:2] = np.where(self.estimate.is_measured[:2], start[:2], model.rough_gains())
        start[MOUNT] *= model.turned is self.turned
        self.turned = model.turned
        estimate = fit(model, start * (priors > 0), priors, spans.is_moving)
        values = estimate.values
        is_resolved = estimate.sigmas < np.maximum(RESOLUTION, abs(values) / 10)
        is_within = DELAYS_S[0] - 0.02 < values[DELAY] < DELAYS_S[-1] + 0.02
        self.is_far_out_of_step = not is_within and estimate.support[DELAY] > MIN_SUPPORT
        is_resolved[DELAY] &= is_within
        is_resolved &= values[TRAVEL] > -1  # The mount is reversed, as the next spans will show.
        support = is_resolved * estimate.support
        self.misfits.clear()
        self.misfits += model.misfits(values).tolist()
        if np.linalg.norm(values[MOUNT]) > FAR_RAD:
            self.turned = self.rotation(values)
            values[MOUNT] = 0
        self._recent.append(values)
        scatter = np.ptp(self._recent, axis=0)
        is_settled = scatter < np.maximum(estimate.sigmas, SETTLED_SHARE * abs(values))
        is_settled &= _IS_OF_REST | (model.sizes.sum() > self._witness.lasting_path)
        self.estimate = estimate._replace(
            support=np.where(is_settled, support, support.clip(0, MIN_SUPPORT))
        )


def step_sizes(step: Pose) -> tuple[float, float]:
    return poses.distance_m(step), poses.angle_rad(step)
