"""An IMU as a witness: it predicts steps and turns, and knows which way is up."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.odometry.calibration.twist_model import BIAS, DELAY
from catslam_ros.odometry.calibration.wheel_errors import CREEP
from catslam_ros.odometry.inertial.checks import ImuChecks
from catslam_ros.odometry.inertial.kalman import GYRO_NOISE, InertialFilter
from catslam_ros.odometry.inertial.samples import Chunk, ImuSamples
from catslam_ros.records.findings import Finding

CHUNK_NS = 120_000_000
GATE = 60.0
JITTER = np.diag(np.repeat([1e-3, 5e-4], 3) ** 2)
"""A tracker's steps have errors that do not last, and so are not in their covariance."""
STEADY_STEPS, RECENT_STEPS = 3, 100
MAX_REFUSALS = 10
"""After so many steps in a row that it cannot explain, the filter starts afresh."""
MAX_BLIND_S = 5.0
"""After this, the integral of the acceleration is worse than no motion."""
RETIMED_NS = 15_000_000
MAX_TILT_SIGMA_RAD, UPRIGHT_RAD = 0.03, math.radians(10)
GYRO_BIAS = [BIAS.start, BIAS.start + 1, CREEP]
BIAS_DRIFT = 3e-4
"""In rad/s, since it was last measured."""
BIAS_MEMORY_S = 30.0
"""The error of a bias adds up, so it counts as white noise does over this time."""


class Turn(NamedTuple):
    """A short rotation, by the gyro."""

    rotation: Array
    """About the base's axes."""
    variance: float
    can_overrule: bool

    @property
    def angle_rad(self) -> float:
        return float(self.rotation[2])


class Imu:
    """Call `predict` at any rising stamps, and `finish` at the end of each step."""

    def __init__(self, is_beside_wheels: bool) -> None:
        self.samples = ImuSamples()
        self.checks = ImuChecks(self.samples, is_beside_wheels)
        self.filter: InertialFilter | None = None
        self._fits: deque[bool] = deque(maxlen=RECENT_STEPS)
        self._streak = 0
        """Of steps that fitted, or if it is negative that did not."""
        self._step_ns = self._reached_ns = self._seen_ns = 0
        self._delay_ns = 0
        self._gyro_scale = 1.0
        """These two are the calibration with which the filter was started."""

    def restart(self) -> None:
        self.samples.clear()
        self.checks.restart()
        self.filter = None

    @property
    def is_steady(self) -> bool:
        return self.filter is not None and self._streak >= STEADY_STEPS

    def turn(self, since_ns: int, until_ns: int) -> Turn | None:
        checks = self.checks
        estimate = checks.comparison.estimate
        gyro = self.samples.gyro
        since_ns += checks.delay_ns
        until_ns += checks.delay_ns
        if checks.is_wrong or not gyro.covers(since_ns, until_ns) or gyro.is_frozen(until_ns):
            return None
        elapsed_s = (until_ns - since_ns) / 1e9
        turned = checks.rotation @ np.subtract(gyro.integral(until_ns), gyro.integral(since_ns))
        rotation = checks.gyro_scale * turned - estimate.values[GYRO_BIAS] * elapsed_s
        density = GYRO_NOISE**2 + BIAS_MEMORY_S * (estimate.sigmas[CREEP] ** 2 + BIAS_DRIFT**2)
        can_overrule = checks.is_confirmed and bool(estimate.is_measured[DELAY])
        return Turn(rotation, float(density * abs(elapsed_s)), can_overrule)

    def predict(self, now_ns: int) -> tuple[Pose, Array] | None:
        """The base's motion since the last step ended, and its covariance."""
        self._advance(now_ns)
        if not (self.filter and self.is_steady) or now_ns <= self._step_ns:
            return None
        step, covariance = self.filter.step(self.checks.place)
        if now_ns - self._seen_ns > 1e9 * MAX_BLIND_S:
            step[:3, 3] = 0
        # A wrong velocity stays wrong, so the variance goes as t².
        return step, covariance * (2 * (now_ns - self._seen_ns) / (now_ns - self._step_ns) - 1)

    def finish(self, now_ns: int, step: Pose, covariance: Array | None) -> None:
        """End a step, which other sensors measured unless it has no `covariance`."""
        self._advance(now_ns)
        self._step_ns = now_ns
        if self.filter and covariance is not None:
            try:
                self._correct(self.filter, step, covariance + JITTER)
            except np.linalg.LinAlgError:  # A wild sample has ruined the covariance.
                self.filter = None
            self._seen_ns = now_ns
        if self.filter:
            self.filter.anchor()
        else:
            self._start(now_ns)

    def up(self) -> tuple[Array, float] | None:
        """In the base's axes as the last step ended, with its sigma."""
        if not (self.filter and self.is_steady):
            return None
        up = self.filter.up
        sigma_rad = self.filter.tilt_sigma_rad
        is_believed = self.checks.is_confirmed or up[2] > math.cos(UPRIGHT_RAD)
        return (up, sigma_rad) if is_believed and sigma_rad < MAX_TILT_SIGMA_RAD else None

    def findings(self, reference: str) -> Iterator[Finding]:
        self._advance(self._reached_ns)
        if len(self._fits) == RECENT_STEPS and not self.checks.is_wrong:
            share = sum(self._fits) / RECENT_STEPS
            measured = f"the IMU foresees {share:.0%} of the steps that {reference} shows"
            fix = (
                "check its mount in the URDF, the signs of its axes, and that it does not saturate"
            )
            yield Finding("imu_motion", measured, fix).named_if(
                share < 0.4 and self.checks.is_confirmed
            )

    def _correct(self, inertial: InertialFilter, step: Pose, covariance: Array) -> None:
        """A bump may have saturated the accelerometer, so the others are believed over it."""
        fits = inertial.correct(step, covariance, self.checks.place, GATE) <= GATE
        self._fits.append(fits)
        self._streak = max(self._streak, 0) + 1 if fits else min(self._streak, 0) - 1
        if self._streak < -MAX_REFUSALS:
            self.filter = None
        elif not fits:
            inertial.forget_velocity()
            inertial.correct(step, covariance, self.checks.place, GATE)

    def _start(self, now_ns: int) -> None:
        checks = self.checks
        self._delay_ns = checks.delay_ns
        self._gyro_scale = checks.gyro_scale
        then_ns = now_ns + checks.delay_ns
        force = self.samples.mean_force(then_ns - CHUNK_NS // 3, then_ns)
        if force is not None and force.any() and checks.force_scale and not checks.is_wrong:
            self.filter = InertialFilter(checks.rotation @ force)
            self._reached_ns = self._seen_ns = now_ns
            self._streak = 0

    def _advance(self, now_ns: int) -> None:
        checks = self.checks
        is_retimed = abs(checks.delay_ns - self._delay_ns) > RETIMED_NS
        if checks.is_wrong or is_retimed or checks.gyro_scale != self._gyro_scale:
            self._fits.clear()
            self.filter = None
        elif not checks.force_scale:
            self.filter = None
        while self.filter and self._reached_ns < now_ns:
            since_ns = self._reached_ns
            self._reached_ns = until_ns = min(now_ns, since_ns + CHUNK_NS)
            if chunk := self.samples.chunk(since_ns + checks.delay_ns, until_ns + checks.delay_ns):
                rates = chunk.angular_velocities @ (checks.gyro_scale * checks.rotation.T)
                forces = chunk.accelerations @ (checks.force_scale * checks.rotation.T)
                self.filter.propagate(Chunk(chunk.periods_s, rates, forces))
            else:
                self.filter = None
