"""Learns the wheels' errors from the camera's rotation between keyframes, and mends each step."""

import math
from collections import Counter, deque
from functools import partial
from typing import NamedTuple

import numpy as np

from catslam_ros.appearance.features import pixel_angle_rad
from catslam_ros.arrays import Array, Pose
from catslam_ros.config import OdometryConfig
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import Camera
from catslam_ros.odometry.calibration import regression
from catslam_ros.odometry.calibration.regression import SIGMAS, Estimate
from catslam_ros.odometry.calibration.twist_model import MOUNT
from catslam_ros.odometry.calibration.wheel_errors import CREEP, WheelErrors
from catslam_ros.odometry.one_camera import comparison, view_motion
from catslam_ros.odometry.one_camera.comparison import (
    DELAYS_S,
    FOCAL,
    FREE_CREEP_RAD_S,
    FREE_FOCAL,
    HEADING,
    PRIOR_SIGMAS,
    Span,
)
from catslam_ros.odometry.one_camera.verdicts import (
    FocalCheck,
    can_witness,
    errors_to_mend,
    findings_of,
    is_turn_believed,
)
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.findings import Findings
from catslam_ros.records.keyframes import Keyframe, Mending

MAX_MATCHES = 200
"""More would add cost, and hardly any information."""
SPANS_OF_A_KIND = 60
"""Turns, runs and stands are remembered apart, so that a long run does not erase the turns."""
REFIT_GROWTH = 0.15
"""The fit is repeated when the spans of one kind have grown, or been replaced, by this share."""
CATCH_UP_STEPS = 30
"""What is learnt applies to so many earlier steps too. Closures may have mended older ones."""
DENSE_SAMPLES, DENSE_S = 8, 2.0
"""Between sparser samples of the odometry, their own noise would pass for a delay."""
STAND_S = 3.0
STAND_TURN_RAD, STAND_TURN_SHARE = math.radians(0.5), 0.1
"""A slow turn is looked at after this angle, or this share of all since the robot last moved."""


class _View(NamedTuple):
    """What the next step needs of a keyframe."""

    keyframe: Keyframe
    cameras: Pose
    """At each of `DELAYS_S` before its stamp: the base's axes at the camera's centre.

    There is only the first if the odometry is too sparse to tell a delay by.
    """


class CameraWitness:
    """The check of the robot's own odometry by the first calibrated camera of its rig."""

    def __init__(self, noise: OdometryConfig, findings: Findings) -> None:
        self.estimate = Estimate.prior(PRIOR_SIGMAS)
        self.errors = WheelErrors()
        """Those that are being mended."""
        self._noise = noise
        self._priors = PRIOR_SIGMAS.copy()
        self._findings = findings
        self._spans: dict[str, deque[Span]] = {}
        self._unfitted: Counter[str] = Counter()
        self._causes: deque[Array] = deque(maxlen=CATCH_UP_STEPS)
        self._last: _View | None = None
        self._stood_rad = 0.0

    def start_session(self) -> None:
        """The odometry has jumped. What was learnt of it still holds."""
        self._last = None
        self._causes.clear()

    def wants_keyframe(self, stamp_ns: int, odom_from_base: Pose) -> bool:
        """Whether the odometry turns so slowly that it may be creeping while the robot stands."""
        last = self._last and self._last.keyframe
        if not last or stamp_ns - last.stamp_ns < 1e9 * STAND_S or _witness(last) is None:
            return False
        turn_rad = poses.yaw_rad(poses.invert(last.odom_from_base) @ odom_from_base)
        return abs(turn_rad) > max(STAND_TURN_RAD, STAND_TURN_SHARE * self._stood_rad)

    def add(
        self, keyframe: Keyframe, matches: tuple[Array, Array] | None, track: OdometryTrack
    ) -> Mending | None:
        """Take each keyframe, and its features' matches with the last. None if the step stands."""
        last = self._last
        self._last = view = _View(keyframe, _cameras(keyframe, track))
        if last is None:
            return None
        step = poses.invert(last.keyframe.odom_from_base) @ keyframe.odom_from_base
        elapsed_s = 1e-9 * (keyframe.stamp_ns - last.keyframe.stamp_ns)
        causes = np.array([poses.yaw_rad(step), step[0, 3], elapsed_s])
        self._stood_rad = self._stood_rad + abs(causes[0]) if _kind(causes) == "stand" else 0.0
        is_whole = not (keyframe.follows_gap or keyframe.unseen_m)
        span = self._span(last, view, causes, matches) if matches and is_whole else None
        before = self.errors
        if span:
            self._learn(span, keyframe.rig[_witness(keyframe) or 0])
        owed_rad = float(np.subtract(self.errors, before)[HEADING] @ sum(self._causes, 0 * causes))
        self._causes.append(causes)
        doubt_rad2 = owed_rad**2 + (self._disagreement_rad(span) ** 2 if span else 0.0)
        if not (any(self.errors) or doubt_rad2):
            return None
        mended = poses.from_planar(0, 0, owed_rad) @ self.errors.mended_in_space(step, elapsed_s)
        is_changed = any(self.errors) or owed_rad
        return Mending(poses.invert(step) @ mended if is_changed else None, doubt_rad2)

    @property
    def _believed(self) -> Array:
        return np.where(self.estimate.is_measured, self.estimate.values, 0.0)

    def _span(
        self, last: _View, view: _View, causes: Array, matches: tuple[Array, Array]
    ) -> Span | None:
        number = _witness(view.keyframe)
        if number is None or number != _witness(last.keyframe):
            return None
        ends = last.keyframe, view.keyframe
        own = np.logical_and(
            *(end.features.cameras[rows] == number for end, rows in zip(ends, matches, strict=True))
        )
        chosen = np.flatnonzero(own)
        if len(chosen) > MAX_MATCHES:
            chosen = chosen[np.arange(MAX_MATCHES) * len(chosen) // MAX_MATCHES]
        first, second = (
            _rays(end.rig[number], end.features.pixels[rows[chosen]])
            for end, rows in zip(ends, matches, strict=True)
        )
        delays = min(len(last.cameras), len(view.cameras))
        steps = poses.to_motion(poses.invert(last.cameras[:delays]) @ view.cameras[:delays])
        reported = np.broadcast_to(steps, (len(DELAYS_S), 6))
        guess = comparison.expected(reported, causes, self._believed)[0]
        sigmas = np.where(self.estimate.is_measured, self.estimate.sigmas, PRIOR_SIGMAS)
        sway_rad = math.hypot(comparison.sway_rad(guess), *sigmas[MOUNT][1:])
        pixel_rad = pixel_angle_rad(view.keyframe.rig[number])
        seen = view_motion.measure(first, second, guess, sway_rad, pixel_rad)
        return Span.of(reported, causes, seen, self._noise) if seen else None

    def _learn(self, span: Span, camera: Camera) -> None:
        kind = _kind(span.causes)
        alike = self._spans.setdefault(kind, deque(maxlen=SPANS_OF_A_KIND))
        alike.append(span)
        if kind == "stand":
            self._priors[CREEP] = FREE_CREEP_RAD_S
        self._unfitted[kind] += 1
        if self._unfitted[kind] < REFIT_GROWTH * len(alike):
            return
        self._unfitted.clear()
        spans = Span.stacked([span for each in self._spans.values() for span in each])
        model = partial(comparison.compare, spans)
        is_usual = np.ones(len(spans.causes), bool)
        focal = FocalCheck.of(spans)
        self._priors[FOCAL] = FREE_FOCAL if focal.is_wrong else PRIOR_SIGMAS[FOCAL]
        self.estimate = regression.fit(model, self._believed, self._priors, is_usual)
        believes_turn = is_turn_believed(self.estimate, camera, focal)
        self.errors = errors_to_mend(self.estimate, believes_turn, self.errors)
        self._findings.update(findings_of(self.estimate, believes_turn, camera))

    def _disagreement_rad(self, span: Span) -> float:
        """Between the camera's turn and the mended one. One step cannot tell which is wrong."""
        values = self._believed
        values[HEADING] = self.errors[HEADING]
        missed_rad, sigma_rad = comparison.missed_turn(span, values)
        return missed_rad if abs(missed_rad) > SIGMAS * sigma_rad else 0.0


def _witness(keyframe: Keyframe) -> int | None:
    return next((number for number, camera in enumerate(keyframe.rig) if can_witness(camera)), None)


def _kind(causes: Array) -> str:
    """A stand shows creep, a turn shows the turn's scale, and a run shows veer."""
    turn_rad, ahead_m, elapsed_s = abs(causes)
    if elapsed_s >= STAND_S and ahead_m < 0.01 * elapsed_s:
        return "stand"
    return "turn" if turn_rad > 0.5 * ahead_m or turn_rad > 0.1 else "run"


def _rays(camera: Camera, pixels: Array) -> Array:
    axes = camera.base_from_camera[:3, :3]
    return np.vstack([camera.bearings(pixels), [0, 0, 1]]) @ axes.T


def _cameras(keyframe: Keyframe, track: OdometryTrack) -> Pose:
    number = _witness(keyframe)
    if number is None:
        return np.zeros((0, 4, 4))
    found = [keyframe.odom_from_base]
    stamps_ns = [keyframe.stamp_ns - round(1e9 * delay_s) for delay_s in DELAYS_S[1:].tolist()]
    recent = sum(0 <= keyframe.stamp_ns - ns < 1e9 * DENSE_S for ns, _ in track.samples())
    for stamp_ns in stamps_ns if recent >= DENSE_SAMPLES else ():
        pose = track.at(stamp_ns)
        found.append(found[-1] if pose is None else pose)
    return np.array(found) @ poses.compose(np.eye(3), keyframe.rig[number].mount[:3])
