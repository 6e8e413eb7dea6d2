"""The pose in six axes by the wheels, the IMU and the camera. Lasers then refine it."""

import math
from dataclasses import replace

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.odometry.fusion.camera import StereoWitness
from catslam_ros.odometry.fusion.reckoning import Reckoning
from catslam_ros.odometry.fusion.slopes import Slopes
from catslam_ros.odometry.protocol import NO_INFORMATION, NO_STEP, UNRELATED, Motion
from catslam_ros.odometry.visual.source import VisualMotion
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.records.events import Gravity, PairFrame

INERTIAL_PERIOD_NS = 90_000_000
"""The wheels' steps are given to the IMU's filter no more often."""
FREE_TILT = np.diag([0, 0, 1e-4, 1.0, 1.0, 0])
"""Level wheels say nothing of tilt."""
SHARED_TILT = 5.0
"""On the sigma of up, since the keyframes of many seconds share one error."""
DISPUTE_NS, JITTER_RAD = 3 * 10**9, 0.15
"""Wheels and a gyro that differ by less over this time only have rough stamps."""
MAX_STEADY_NS = 500_000_000
LIDAR_JITTER = np.diag(np.repeat([0.01, 0.005], 3)) ** 2
"""The error of one match, which does not add up and so is not in a step's covariance."""


class Backbone:
    """It moves on by `track` at each pair, and by `coast` when there are none."""

    def __init__(self, config: Config, reckoning: Reckoning, starts_at_wheels: bool) -> None:
        self._noise = config.odometry
        self._reckoning = reckoning
        self._imu = reckoning.imu
        self._starts_at_wheels = starts_at_wheels
        self._slopes = Slopes()
        self._overruled_rad = 0.0
        self._pose: Pose = np.eye(4)
        self._up: tuple[Array, float] | None = None
        """In the base's axes at `_inertial`, unless the pose is level without it."""
        self.restart()

    def restart(self) -> None:
        self._stamp_ns: int | None = None
        self._velocity = np.zeros(6)
        self._exposure: Pose | None = None
        """The pose at which the last image was taken."""
        self._coasted: Array = 0 * NO_STEP
        """The covariance since then."""
        self._inertial = 0, self._pose
        """Where the IMU's last step ended."""

    def track(self, pair: PairFrame, camera: StereoWitness) -> VisualMotion:
        now_ns = pair.stamp_ns
        self._start(now_ns)
        if self._coasted.any():  # What it last saw is long gone.
            camera.restart()
        # A late image shows an earlier pose, from which the wheels lead on to its stamp.
        led = self._reckoning.step(now_ns - camera.delay_ns, now_ns) if camera.delay_ns else None
        lead = np.eye(4) if led is None else led
        wheels = self._by_wheels(now_ns)
        predicted = wheels or (self._imu.predict(now_ns) if self._imu else None)
        guess = None
        if predicted and self._exposure is not None and np.isfinite(self._coasted).all():
            exposure = self._pose @ predicted[0] @ poses.invert(lead)
            covariance = predicted[1] + self._coasted
            step = poses.invert(self._exposure) @ exposure
            guess = Motion(now_ns, exposure, step, np.linalg.inv(covariance), covariance)
        elif self._reckoning.wheels.track.covers(now_ns):
            guess = Motion.of(now_ns, self._pose, np.eye(4), NO_INFORMATION)
        motion = camera.track(pair, guess)
        if wheels and guess and guess.information.any():
            motion = camera.fused(motion, guess, self._reckoning.is_confirmed)
        if self._exposure is None:
            self._exposure = self._pose @ (wheels[0] if wheels else np.eye(4)) @ poses.invert(lead)
        else:
            self._exposure = poses.orthonormal(self._exposure @ motion.step)
        is_seen = motion.information.any() and not self._coasted.any()
        self._coasted = 0 * NO_STEP
        step = self._move(now_ns, self._exposure @ lead)
        if self._imu:
            by_wheels = bool(wheels) and motion.state != "tracking"
            self._end_inertial_step(motion.covariance if is_seen else None, by_wheels)
        return replace(motion, odom_from_base=self._pose, step=step)

    def coast(self, now_ns: int) -> Motion:
        """Its covariance is infinite if the wheels do not relate the pose to the last."""
        is_first = self._stamp_ns is None
        self._start(now_ns)
        if now_ns == self._stamp_ns or is_first:
            return Motion(now_ns, self._pose, np.eye(4), NO_INFORMATION, NO_STEP)
        wheels = self._by_wheels(now_ns)
        step, covariance = wheels or (np.eye(4), UNRELATED)
        if wheels:
            covariance[5, 5] += self._added_doubt(now_ns)
        before = self._pose
        self._move(now_ns, poses.orthonormal(before @ step))
        if self._imu and (now_ns - self._inertial[0] > INERTIAL_PERIOD_NS or not wheels):
            self._end_inertial_step(None, by_wheels=bool(wheels))
        if wheels and self._slopes.is_sloped:
            step = poses.invert(before) @ self._pose
            heading = covariance[5, 5]
            covariance = step_covariance(step, self._noise, follows_slopes=True)
            covariance[5, 5] = heading
        self._coasted = self._coasted + covariance
        return Motion(now_ns, self._pose, step, NO_INFORMATION, covariance)

    def follow(self, motion: Motion) -> None:
        """With no camera, a lidar's steps tell the IMU its velocity, and so which way is up."""
        if self._stamp_ns is None:
            self._starts_at_wheels = False
            self._pose = motion.odom_from_base
            self._start(motion.stamp_ns)
        self._exposure = motion.odom_from_base
        self._move(motion.stamp_ns, motion.odom_from_base)
        self._coasted = self._coasted + motion.covariance
        if self._imu and motion.stamp_ns - self._inertial[0] > INERTIAL_PERIOD_NS:
            is_seen = np.isfinite(self._coasted).all()
            self._end_inertial_step(
                self._coasted + LIDAR_JITTER if is_seen else None, by_wheels=False
            )
            self._coasted = 0 * NO_STEP

    def peek(self, now_ns: int) -> tuple[Pose, Array]:
        """The pose at a later stamp, and the covariance of the way there, without moving on."""
        if self._stamp_ns is None or now_ns <= self._stamp_ns:
            self._start(now_ns)
            return self._pose, 0 * NO_STEP
        predicted = self._by_wheels(now_ns) or (self._imu.predict(now_ns) if self._imu else None)
        if predicted is None and now_ns - self._stamp_ns > MAX_STEADY_NS:
            return self._pose, UNRELATED
        if predicted is None:
            step = self.steady_step(now_ns - self._stamp_ns)
            predicted = step, step_covariance(step, self._noise)
        return self._pose @ predicted[0], predicted[1]

    def steady_step(self, elapsed_ns: int) -> Pose:
        return poses.from_motion(self._velocity * elapsed_ns / 1e9)

    def gravity(self, odom_from_base: Pose) -> Gravity | None:
        """In the axes of an odometry that has the base at this pose now."""
        if self._up is None:
            return None
        up = self._pose[:3, :3].T @ self._inertial[1][:3, :3] @ self._up[0]
        return Gravity(odom_from_base[:3, :3] @ up, SHARED_TILT * self._up[1])

    def _start(self, now_ns: int) -> None:
        if self._stamp_ns is None:
            self._stamp_ns = now_ns
            if (
                self._starts_at_wheels
                and (pose := self._reckoning.wheels.track.at(now_ns)) is not None
            ):
                self._pose = pose
            self._starts_at_wheels = False
            self._inertial = now_ns, self._pose

    def _by_wheels(self, now_ns: int) -> tuple[Pose, Array] | None:
        assert self._stamp_ns is not None
        step = self._reckoning.step(self._stamp_ns, now_ns)
        return None if step is None else (step, step_covariance(step, self._noise))

    def _added_doubt(self, now_ns: int) -> float:
        """The gyro may be the one that is wrong, so the heading's variance reaches the wheels'."""
        assert self._stamp_ns is not None
        before_rad = self._overruled_rad * math.exp((self._stamp_ns - now_ns) / DISPUTE_NS)
        self._overruled_rad = before_rad + self._reckoning.overruled_rad
        return max(self._overruled_rad**2 - max(abs(before_rad), JITTER_RAD) ** 2, 0.0)

    def _move(self, now_ns: int, pose: Pose) -> Pose:
        assert self._stamp_ns is not None
        step = poses.invert(self._pose) @ pose
        if now_ns > self._stamp_ns:
            self._velocity = poses.to_motion(step) * 1e9 / (now_ns - self._stamp_ns)
        self._stamp_ns = now_ns
        self._pose = pose
        return np.asarray(step)

    def _end_inertial_step(self, covariance: Array | None, by_wheels: bool) -> None:
        """`covariance` is the camera's, if that measured the whole step."""
        imu = self._imu
        assert imu
        assert self._stamp_ns is not None
        step = poses.invert(self._inertial[1]) @ self._pose
        is_level = self._reckoning.has_wheels and self._reckoning.wheels.is_level
        if by_wheels:
            covariance = step_covariance(step, self._noise) + is_level * FREE_TILT
        imu.finish(self._stamp_ns, step, covariance)
        self._up = imu.up()
        if self._up and imu.filter and is_level and self._exposure is None:
            since_ns = self._inertial[0]
            if not self._slopes.is_sloped:
                turn = imu.turn(since_ns, self._stamp_ns)
                way = poses.distance_m(step), (self._stamp_ns - since_ns) / 1e9
                self._slopes.add(imu.filter.force_at_rest, turn.rotation[1] if turn else 0.0, *way)
            if self._slopes.is_sloped:
                self._pose = self._slopes.levelled(self._pose, self._up[0])
            self._up = None
        self._inertial = self._stamp_ns, self._pose
