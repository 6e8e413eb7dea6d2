"""An error-state Kalman filter for the velocity, gravity and an IMU's biases.

It is robocentric: everything is in the axes that the IMU had at the last `anchor`, so the filter
holds no global pose, and can start in motion. GTSAM preintegrates the samples.
"""

import gtsam
import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.odometry.inertial import equations
from catslam_ros.odometry.inertial.equations import (
    ACCELEROMETER_BIAS,
    GRAVITY,
    GRAVITY_M_S2,
    GYRO_BIAS,
    STATES,
    VELOCITY,
)
from catslam_ros.odometry.inertial.samples import Chunk

GYRO_NOISE, ACCELEROMETER_NOISE = 1e-3, 0.02
"""Densities in SI units, of a cheap IMU on a shaking robot. Drivers' own are often zero."""
SPEED_SIGMA_M_S, TILT_SIGMA_RAD = 10.0, 0.2
GYRO_BIAS_SIGMA, ACCELEROMETER_BIAS_SIGMA = 0.05, 0.1


class InertialFilter:
    """Call `propagate` up to a step's end, `correct` if that was measured, and then `anchor`."""

    def __init__(self, force: Array) -> None:
        """`force` is a first reading of the accelerometer, which points roughly up."""
        up = force / np.linalg.norm(force)
        self._rotation = np.eye(3)
        self._state = np.zeros(STATES)
        self._state[GRAVITY] = -GRAVITY_M_S2 * up
        sigmas = [0, 0, SPEED_SIGMA_M_S, 0, GYRO_BIAS_SIGMA, ACCELEROMETER_BIAS_SIGMA]
        self._covariance = np.diag(np.repeat(sigmas, 3) ** 2)
        across = np.eye(3) - np.outer(up, up)
        self._covariance[GRAVITY, GRAVITY] = (GRAVITY_M_S2 * TILT_SIGMA_RAD) ** 2 * across
        settings = gtsam.PreintegrationParams.MakeSharedU(0.0)
        settings.setGyroscopeCovariance(GYRO_NOISE**2 * np.eye(3))
        settings.setAccelerometerCovariance(ACCELEROMETER_NOISE**2 * np.eye(3))
        settings.setIntegrationCovariance(1e-8 * np.eye(3))
        self._integral = gtsam.PreintegratedImuMeasurements(settings)

    @property
    def up(self) -> Array:
        return np.asarray(self._state[GRAVITY] / -GRAVITY_M_S2)

    @property
    def tilt_sigma_rad(self) -> float:
        return float(np.sqrt(self._covariance[GRAVITY, GRAVITY].trace() / 2)) / GRAVITY_M_S2

    @property
    def force_at_rest(self) -> Array:
        """What the accelerometer would read. It is known sooner than the tilt and the bias are."""
        return np.asarray(self._state[ACCELEROMETER_BIAS] - self._state[GRAVITY])

    @property
    def biases(self) -> tuple[Array, Array]:
        """The gyro's, and the accelerometer's."""
        return self._state[GYRO_BIAS], self._state[ACCELEROMETER_BIAS]

    def propagate(self, chunk: Chunk) -> None:
        """The Jacobians are of first order, so a chunk must be short."""
        integral = self._integral
        integral.resetIntegration()
        gyro_bias, accelerometer_bias = self.biases
        forces = chunk.accelerations - accelerometer_bias
        rates = chunk.angular_velocities - gyro_bias
        for sample in zip(forces, rates, chunk.periods_s.tolist(), strict=True):
            integral.integrateMeasurement(*sample)
        equations.propagate(
            self._state,
            self._rotation,
            self._covariance,
            integral.deltaTij(),
            np.ascontiguousarray(integral.deltaRij().matrix()),
            integral.deltaPij(),
            integral.deltaVij(),
            np.ascontiguousarray(integral.preintMeasCov()),
        )

    def step(self, place: Array) -> tuple[Pose, Array]:
        """The base's motion since the anchor, and its covariance. The IMU is at `place` on it."""
        return equations.step(self._state, self._rotation, self._covariance, place)

    def correct(self, step: Pose, covariance: Array, place: Array, gate: float) -> float:
        """Use the base's step, unless its squared Mahalanobis distance is over the `gate`."""
        state = self._state, self._rotation, self._covariance
        return float(equations.correct(*state, step, covariance, place, gate))

    def forget_velocity(self) -> None:
        self._covariance[VELOCITY, VELOCITY] += SPEED_SIGMA_M_S**2 * np.eye(3)

    def anchor(self) -> None:
        equations.anchor(self._state, self._rotation, self._covariance)
