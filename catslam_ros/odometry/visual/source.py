"""Metric 6-DoF odometry from a stereo or a depth camera (Newman et al. 2009, section 2).

It predicts each step, has a tracker measure it, and coasts on the prediction if that fails.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.geometry.edge import position_sigma_m, squared_distance
from catslam_ros.odometry.planarity import is_level
from catslam_ros.odometry.protocol import NO_INFORMATION, NO_STEP, Motion, Odometry
from catslam_ros.records.events import Event, PairFrame, Sensors

if TYPE_CHECKING:
    from catslam_ros.appearance.static_mask import StaticMask
    from catslam_ros.odometry.visual.stereo_tracker import Solution

State: TypeAlias = Literal["tracking", "unscaled", "bridged", "lost"]

_STILL_CHI2 = 22.5
"""Noise alone stays below this in 999 steps of 1,000."""
_COAST_S = 2.0
"""The time for which the last velocity is extrapolated after tracking is lost."""
_MEMORY_S, _MAX_JUMP_M = 0.5, 0.1
"""After a loss that is both longer and less sure, finding the old corners again would make the
pose jump too far."""
_VELOCITY_SIGMAS = np.array([2.0, 2.0, 2.0, 1.0, 1.0, 1.0])
"""Of an extrapolated velocity, in m/s and rad/s."""
_SLACK = 0.02
"""In metres and radians, after a second."""
ROCKING = np.diag([0, 0, 0.02, 0.02, 0.02, 0]) ** 2
"""The covariance of the sway that wheels miss in a second."""


@dataclass(frozen=True, eq=False)
class VisualMotion(Motion):
    """The motion to one frame, and what it rests on. Steps may be chained as if independent."""

    state: State
    inliers: int = 0


class VisualOdometry(Odometry):
    """Sliding-window visual odometry. A `window` of 1 keyframe tracks from frame to frame."""

    is_metric = has_own_node = needs_pairs = True
    is_planar = False

    def __init__(
        self, config: Config, sensors: Sensors, mask: "StaticMask | None" = None, window: int = 6
    ) -> None:
        # Every node reads the declarations above, and only one should pay for loading the kernels.
        from catslam_ros.odometry.visual.depth_tracker import tracker_for

        assert sensors.stereo
        if window < 1:
            raise CatslamError(f"the window is {window} keyframes long; give 1 or more")
        self._tracker = tracker_for(sensors.stereo)(sensors.stereo, config.seed, window, mask)
        self._stamp_ns: int | None = None
        self._odom_from_base = np.eye(4)
        self._velocity = np.zeros(6)
        self._held = 0
        """For how many frames the pose has been held."""
        self._blind_s = 0.0
        """The time since the images last measured the whole motion."""

    def add(self, event: Event, guess: Motion | None = None) -> VisualMotion | None:
        if not isinstance(event, PairFrame):
            return None
        stamp_ns = event.stamp_ns
        last_ns = self._stamp_ns
        tracker = self._tracker
        if last_ns is not None and stamp_ns <= last_ns:
            raise CatslamError(
                f"the stereo pair at {stamp_ns} ns is not after the last, at {last_ns} ns; "
                "give pairs in order of time"
            )
        elapsed_s = 0.0 if last_ns is None else (stamp_ns - last_ns) / 1e9
        tracker.odom_from_wheels = guess.odom_from_base if guess else None
        if guess and (last_ns is None or not guess.information.any()):
            guess = None
        step = guess.step if guess else poses.from_motion(self._velocity * min(elapsed_s, _COAST_S))
        is_live = tracker.load(event, step, elapsed_s)
        self._stamp_ns = stamp_ns
        tracker.movers.advance(elapsed_s)

        prior = self._prior(guess, elapsed_s, elapsed_s)
        if is_live and (solved := tracker.track(self._odom_from_base, step, prior, bool(guess))):
            motion = self._measured(stamp_ns, solved, guess, elapsed_s)
        else:
            pose = self._odom_from_base @ step
            covariance = self._coast(guess, elapsed_s)
            state: State = "bridged" if guess else "lost"
            inliers = 0
            if is_live and (started := tracker.restart(pose)) and last_ns is None:
                state = "tracking"
                inliers = len(started.corners)
            motion = VisualMotion(stamp_ns, pose, step, NO_INFORMATION, covariance, state, inliers)
        self._odom_from_base = motion.odom_from_base.copy()
        return motion

    def _measured(
        self, stamp_ns: int, solved: "Solution", guess: Motion | None, elapsed_s: float
    ) -> VisualMotion:
        """Give a tracked step its noise, and keep its velocity."""
        tracker = self._tracker
        pose = solved.odom_from_base
        step = poses.invert(self._odom_from_base) @ pose
        change = poses.to_motion(step)
        blind_s = self._blind_s + elapsed_s
        unseen = self._prior(guess, blind_s, elapsed_s)
        jolt = change - self._velocity * elapsed_s
        information, covariance = tracker.noise(solved, change, jolt, unseen)
        is_still = self._is_still(solved, change)
        self._held = self._held + 1 if is_still else 0
        if tracker.coasted.any():
            # This step also corrects the coasting error, so it does not measure the motion.
            information = NO_INFORMATION
            covariance = solved.covariance + tracker.coasted
        elif is_still:
            # Slow motion is not lost: the window keeps it, and it shows once above the noise.
            pose = self._odom_from_base.copy()
            step = np.eye(4)
            # The camera may only be turning back. If it stays, the sum of these is bounded.
            covariance = solved.covariance * _STILL_CHI2 / 6 / self._held**2 + NO_STEP
            self._velocity = np.zeros(6)
        else:
            self._velocity = change / elapsed_s
            if not solved.is_scaled and not guess:  # The assumed scale may be wrong by 100%.
                travel = np.r_[self._velocity[:3], np.zeros(3)]
                covariance += np.outer(travel, travel) * _added_s2(blind_s, elapsed_s)
            if not solved.has_corners:  # Part of the velocity may be only the last one, handed on.
                self._velocity *= np.exp(-elapsed_s / _COAST_S)
        self._blind_s = 0.0 if solved.has_corners and solved.is_scaled else blind_s
        tracker.coasted = np.zeros((6, 6))
        state: State = "tracking" if solved.is_scaled or guess else "unscaled"
        inliers = len(solved.corners)
        return VisualMotion(stamp_ns, pose, step, information, covariance, state, inliers)

    def _is_still(self, solved: "Solution", change: Array) -> bool:
        return (
            solved.has_corners
            and self._tracker.window_length > 1
            and squared_distance(change, solved.covariance) < _STILL_CHI2
        )

    def _coast(self, guess: Motion | None, elapsed_s: float) -> Array:
        """Take the predicted step as it is, and return its covariance."""
        self._blind_s += elapsed_s
        covariance = self._unseen_covariance(guess, self._blind_s, elapsed_s)
        if guess:
            self._velocity = poses.to_motion(guess.step) / elapsed_s
        else:
            self._velocity *= np.exp(-elapsed_s / _COAST_S)
        self._tracker.coasted += covariance
        if self._blind_s > _MEMORY_S and position_sigma_m(self._tracker.coasted) > _MAX_JUMP_M:
            self._tracker.reference = None
        return covariance

    def _prior(self, guess: Motion | None, blind_s: float, elapsed_s: float) -> Array:
        """How firmly a tracked step is held to its prediction.

        An IMU is surer than the images over one step, and would get its own guess back.
        """
        covariance = self._unseen_covariance(guess, blind_s, elapsed_s)
        if guess and not is_level(guess.covariance):
            return np.asarray(covariance + _SLACK**2 * elapsed_s * np.eye(6))
        return covariance

    def _unseen_covariance(self, guess: Motion | None, blind_s: float, elapsed_s: float) -> Array:
        """The covariance of a step that the images have not measured."""
        if guess:
            is_blind_to_sway = is_level(guess.covariance)
            return np.asarray(guess.covariance + is_blind_to_sway * ROCKING * elapsed_s)
        variances = np.diag(_VELOCITY_SIGMAS**2 + self._velocity**2)
        return np.asarray(variances * _added_s2(blind_s, elapsed_s) + NO_STEP)


def _added_s2(blind_s: float, elapsed_s: float) -> float:
    """A wrong velocity stays wrong, so the variance goes as t². This is the last step's part."""
    return blind_s**2 - (blind_s - elapsed_s) ** 2
