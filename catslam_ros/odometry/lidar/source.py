"""Odometry in six axes from 3D lidars. What they do not measure is left to the other sensors."""

import math
from typing import TYPE_CHECKING

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.fusion.reckoning import Reckoning
from catslam_ros.odometry.laser.source import UNSEEN_SIGMAS, LaserMotion, State
from catslam_ros.odometry.protocol import NO_INFORMATION, NO_STEP, UNRELATED, Motion, Odometry
from catslam_ros.odometry.wheels import step_covariance, step_variances
from catslam_ros.records.events import Event, OdometrySample, Sensors

if TYPE_CHECKING:
    from catslam_ros.geometry.lidar.icp import Fit

DRIFT = {"translation_noise_m": 0.015, "rotation_noise_deg": 0.04}
"""After one metre. It comes from the local map's own distortion, which no match shows."""
AXIS_SIGMA_RAD = 0.02
"""Of the direction of a motion that was not measured. Nor is it sure how that turns the robot."""
AXES = "x", "y", "z", "roll", "pitch", "yaw"


class LidarOdometry(Odometry):
    """Scan-to-map matching. The wheels' and the IMU's samples must come ahead of the scans."""

    is_metric = has_own_node = needs_scans = needs_lidar = True
    is_planar = False

    def __init__(
        self, config: Config, sensors: Sensors | None = None, reckoning: Reckoning | None = None
    ) -> None:
        # Every node reads the declarations above, and only one should pay for loading the kernels.
        from catslam_ros.odometry.lidar import tracker

        self._tracking = tracker
        self._noise = config.odometry
        self._drift = config.odometry.model_copy(update=DRIFT)
        self._reckoning = reckoning or Reckoning(config)
        self._pose: Pose = np.eye(4)
        self._is_started = False
        self.restart()

    def restart(self) -> None:
        """Forget all but the pose, as when the clock was reset."""
        self._tracker = self._tracking.Tracker(self._pose.copy())
        self._stamp_ns: int | None = None
        self._lift_m = 0.0
        """The height that the wheels reported in lifts, inside which a lidar sees no motion."""
        self._blind_s = 0.0

    def add(self, event: Event, guess: Motion | None = None) -> LaserMotion | None:
        if isinstance(event, OdometrySample):
            self._reckoning.wheels.add(event)
        if not isinstance(event, Scan):
            return None
        now_ns = event.stamp_ns
        guessed = self._guessed(now_ns, guess)
        knots_ns = [now_ns + round(1e9 * s) for s in np.linspace(*event.span_s, 5).tolist()]
        is_swept = knots_ns[0] < knots_ns[-1]
        sweep = _stacked([self._reckoning.step(now_ns, ns) for ns in knots_ns if is_swept])
        turns = _stacked([self._turn(now_ns, ns) for ns in knots_ns if is_swept and sweep is None])
        turn = None if guessed or self._stamp_ns is None else self._turn(self._stamp_ns, now_ns)
        step = self._tracker.add(
            event, self._tracking.Guess(guessed and guessed[0], sweep, turn, turns)
        )
        unmatched: State = "bridged" if guessed else "lost"
        state = unmatched if step.state == "unmatched" else step.state
        return self._motion(now_ns, guessed, step.fit, state, step.scan)

    def coast(self, stamp_ns: int, guess: Motion | None = None) -> LaserMotion:
        """The motion by the guess or the wheels alone, to a stamp at which there is no scan."""
        is_first = self._stamp_ns is None
        guessed = self._guessed(stamp_ns, guess)
        self._tracker.coast(stamp_ns, guessed[0] if guessed else np.eye(4))
        # With no guess the wheels have jumped, and nothing else saw what the robot did.
        state: State = "bridged" if guessed or is_first else "carried"
        return self._motion(stamp_ns, guessed, None, state, None)

    def _guessed(self, stamp_ns: int, guess: Motion | None) -> tuple[Pose, Array] | None:
        """The step of the guess or else of the wheels since the last event, with its covariance."""
        wheels = self._reckoning.wheels
        if not self._is_started:
            self._is_started = True
            # The map's frame is the wheels' at the start, as it is without a lidar.
            start = guess.odom_from_base if guess else wheels.track.at(stamp_ns)
            self._pose = self._tracker.pose = self._pose if start is None else start
        if self._stamp_ns is None or (guess and not guess.information.any()):
            return None
        if guess:
            return guess.step, guess.covariance
        if (step := self._reckoning.step(self._stamp_ns, stamp_ns)) is None:
            return None
        if wheels.is_level and abs(step[2, 3]) > math.hypot(*step[:2, 3]):
            self._lift_m += step[2, 3]
            step[2, 3] = 0
        return step, step_covariance(step, self._noise, follows_slopes=True)

    def _turn(self, since_ns: int, until_ns: int) -> Pose | None:
        turn = self._reckoning.imu.turn(since_ns, until_ns) if self._reckoning.imu else None
        return poses.from_motion([0, 0, 0, *turn.rotation]) if turn and turn.can_overrule else None

    def _motion(
        self,
        stamp_ns: int,
        guessed: tuple[Pose, Array] | None,
        fit: "Fit | None",
        state: State,
        scan: Scan | None,
    ) -> LaserMotion:
        pose = self._tracker.pose.copy()
        pose[2, 3] += self._lift_m
        step = poses.invert(self._pose) @ pose
        elapsed_s = 0.0 if self._stamp_ns is None else (stamp_ns - self._stamp_ns) / 1e9
        blind_s = self._blind_s + elapsed_s
        self._blind_s = 0.0 if guessed or (fit and not fit.is_degenerate) else blind_s
        # A wrong velocity stays wrong, so the variance goes as t².
        added_s2 = blind_s**2 - (blind_s - elapsed_s) ** 2
        covariance = guessed[1] if guessed else np.diag(np.repeat(UNSEEN_SIGMAS, 3) ** 2 * added_s2)
        sizes = poses.distance_m(step), poses.angle_rad(step)
        information = NO_INFORMATION
        unmeasured: tuple[str, ...] = ()
        if fit:
            own = np.diag(np.repeat(step_variances(*sizes, self._drift), 3))
            own += fit.covariance * min(sum(sizes), 1.0)
            rest = np.eye(6) - fit.measured
            information = fit.measured.T @ np.linalg.solve(own, fit.measured)
            unseen = rest @ covariance @ rest.T
            aside = [AXIS_SIGMA_RAD**2 * unseen[:3, :3].trace()] * 3
            covariance = own + unseen + np.diag([*aside, *unseen.diagonal()[3:]])
            unmeasured = tuple(AXES[axis] for axis in np.flatnonzero(rest.diagonal() > 0.4))
        self._pose = pose
        self._stamp_ns = stamp_ns
        return LaserMotion(
            stamp_ns,
            pose,
            step,
            information,
            UNRELATED if state == "carried" else (covariance + covariance.T) / 2 + NO_STEP,
            state,
            scan,
            shortest_span=0.0 if fit and not {"x", "y", "yaw"} & {*unmeasured} else math.inf,
            sizes=(poses.distance_m(guessed[0]), poses.angle_rad(guessed[0])) if guessed else sizes,
            unmeasured=unmeasured,
        )


def _stacked(knots: list[Pose | None]) -> Pose | None:
    return np.array(knots) if knots and all(knot is not None for knot in knots) else None
