"""A stereo or depth camera as a witness: tracked, calibrated, and weighed against the guess."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from catslam_ros.appearance.static_mask import StaticMask
from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.geometry.edge import GATE
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.calibration import sensor_errors
from catslam_ros.odometry.calibration.comparison import Comparison, step_sizes
from catslam_ros.odometry.calibration.depth_scale import DepthScale
from catslam_ros.odometry.calibration.twist_model import LEVER, MOUNT, Witness
from catslam_ros.odometry.calibration.wheel_errors import TRAVEL, TURN, VEER
from catslam_ros.odometry.protocol import NO_INFORMATION, Motion
from catslam_ros.odometry.visual.source import ROCKING, VisualMotion, VisualOdometry
from catslam_ros.records.events import DepthFrame, PairFrame, Sensors

M = TypeVar("M", bound=Motion)

WITNESS = Witness(
    np.array([10, 1, 0.1, 0.01, 0.2, 0.2, 0.2, 0.5, 0.5, 0.3, 0, 0]), np.repeat([2e-3, 1e-3], 3)
)
UNCALIBRATED = np.array([1, 0.1, 0.05, 0, 0.05, 0.05, 0.05, 0.1, 0.1, 0, 0, 0])
"""The sigma of each parameter until it has been measured."""
LASTING_STEPS = 100
"""An error of calibration adds up, so it counts as noise does over so many steps."""
SEEN_WRONG_RAD = 0.01
FLOOR_PERIOD_NS = 10**9


class StereoWitness:
    """Visual odometry of the true base, in metres, although the camera's mount or unit is off."""

    def __init__(self, config: Config, camera: StereoCamera, mask: StaticMask) -> None:
        self.mount = camera.left.base_from_camera
        """As it was given."""
        self.comparison = Comparison(WITNESS, self.mount[:3, 3])
        self.scale = DepthScale(config.depth_unit_m) if isinstance(camera, DepthCamera) else None
        self.change: Pose | None = None
        """What carries the given mount to the true one."""
        self.delay_ns = 0
        self.signs: Array = np.ones(3)
        """Those that make the wheels' axes agree with it."""
        self._agrees = False
        self._camera = camera
        self._new_odometry = lambda: VisualOdometry(config, Sensors((), camera), mask)
        self.restart()

    def restart(self) -> None:
        """Track afresh, and keep the calibration."""
        self._odometry = self._new_odometry()
        self.comparison.restart()
        self._stamp_ns: int | None = None
        self._elapsed_s = 0.0
        self._floor_ns = -np.inf

    def track(self, pair: PairFrame, guess: Motion | None) -> VisualMotion:
        """The step between the last two exposures, by the camera alone where it can see."""
        self._elapsed_s = 0.0 if self._stamp_ns is None else (pair.stamp_ns - self._stamp_ns) / 1e9
        is_first = self._stamp_ns is None
        self._agrees = False
        self._stamp_ns = pair.stamp_ns
        if isinstance(pair, DepthFrame):
            pair = self._in_metres(pair)
        change = self.change
        given = guess if guess is None or change is None else _moved(guess, poses.invert(change))
        seen = self._odometry.add(pair, given)
        assert seen
        if seen.state == "tracking" and (seen.information.any() or is_first) and not pair.mount:
            sizes = guess and step_sizes(guess.step)
            sizes = sizes if sizes and any(sizes) else step_sizes(seen.step)
            if self.comparison.is_due(pair.stamp_ns, *sizes):
                self.comparison.mark(pair.stamp_ns, seen.odom_from_base)
        else:
            self.comparison.interrupt()
        if is_first and guess and guess.information.any():
            return replace(seen, step=guess.step, covariance=guess.covariance)
        return seen if change is None else _moved(seen, change)

    def fused(self, seen: VisualMotion, wheels: Motion, is_confirmed: bool) -> VisualMotion:
        """The camera's step and the wheels', weighed by their noise and by what is uncalibrated.

        If they disagree the camera is believed, since wheels slip, unless a gyro confirms those.
        """
        if not seen.information.any():
            return seen
        gap = poses.to_motion(poses.invert(wheels.step) @ seen.step)
        camera_doubt, wheels_doubt = self._doubts(seen.step)
        theirs = wheels.covariance + ROCKING * self._elapsed_s
        theirs[5, 5] += wheels_doubt
        gain = theirs @ (weight := np.linalg.inv(theirs + seen.covariance + camera_doubt))
        self._agrees = bool(gap @ weight @ gap < GATE)
        if self._agrees:
            step = wheels.step @ poses.from_motion(gain @ gap)
            return replace(seen, step=step, covariance=seen.covariance + _even(gain @ camera_doubt))
        is_outvoted = gap[5] ** 2 > GATE * wheels.covariance[5, 5] + SEEN_WRONG_RAD**2
        if (is_confirmed and is_outvoted) or self._may_be_turned(seen.step, wheels.step):
            return replace(seen, step=wheels.step, information=NO_INFORMATION, covariance=theirs)
        return seen

    def agrees_at(self, now_ns: int) -> bool:
        """Whether it has just seen the last step as the wheels did, and not by being made to."""
        comparison = self.comparison
        is_own_word = comparison.estimate.is_measured[TRAVEL] and comparison.signs.min() > 0
        is_recent = now_ns - (self._stamp_ns or 0) <= 2e9 * self._elapsed_s
        return bool(self._agrees and is_recent and is_own_word)

    def calibrate(self, laser_travel: float | None, are_signs_sure: bool) -> None:
        """Apply the comparison's estimate. `laser_travel` is a laser's over the wheels'.

        Unless the reference's signs are sure, half a turn is put down to those.
        """
        self.signs = np.ones(3) if are_signs_sure else self.comparison.signs
        estimate = self.comparison.estimate
        if self.scale and estimate.is_measured[TRAVEL]:
            travel = 1 + estimate.values[TRAVEL]
            rescaled = self.scale.revise(travel, travel / laser_travel if laser_travel else None)
            if rescaled != 1:
                self.comparison.rescale(rescaled)
                self.restart()
        estimate = self.comparison.estimate
        self.change = sensor_errors.mount_change(self.comparison, self.mount, self.signs)
        self.delay_ns = sensor_errors.delay_ns(estimate)

    def _may_be_turned(self, seen: Pose, wheels: Pose) -> bool:
        """The same motion in another direction is a camera that does not look where TF says."""
        ours, theirs = poses.to_motion(np.array([seen, wheels]))
        sizes = math.hypot(*ours), math.hypot(*theirs)
        is_across = math.isclose(*sizes, rel_tol=0.3) and abs(ours @ theirs) < 0.95 * math.prod(
            sizes
        )
        return bool(is_across and not self.comparison.estimate.is_measured[MOUNT].all())

    def _in_metres(self, frame: DepthFrame) -> DepthFrame:
        assert self.scale
        if frame.stamp_ns > self._floor_ns + FLOOR_PERIOD_NS:
            self._floor_ns = frame.stamp_ns
            mount = self._camera.right.base_from_camera
            mount = mount if self.change is None else self.change @ mount
            self.scale.see_floor(frame.depth_m, self._camera.right, mount)
        if self.scale.factor == 1:
            return frame
        return replace(frame, depth_m=frame.depth_m * np.float32(self.scale.factor))

    def _doubts(self, step: Pose) -> tuple[Array, float]:
        """What calibration leaves open: of the camera's step, and of the wheels' turn."""
        estimate = self.comparison.estimate
        sigmas = np.where(estimate.is_measured, estimate.sigmas, UNCALIBRATED)
        if not self.scale or self.scale.fits_floor:
            sigmas[TRAVEL] = 0
        motion = poses.to_motion(step)
        by_travel, by_turn = poses.skew(motion.reshape(2, 3))
        spread = np.zeros((6, 6))
        spread[:3, 0] = sigmas[TRAVEL] * motion[:3]
        spread[:3, 1:3] = sigmas[LEVER] * by_turn[:, :2]
        spread[:3, 3:] = sigmas[MOUNT] * by_travel
        spread[3:, 3:] = sigmas[MOUNT] * by_turn
        turning = (sigmas[TURN] * motion[5]) ** 2 + (sigmas[VEER] * motion[0]) ** 2
        return LASTING_STEPS * spread @ spread.T, LASTING_STEPS * turning


def _moved(motion: M, new_from_old: Pose) -> M:
    """The same motion, of another frame on the same body."""
    old_from_new = poses.invert(new_from_old)
    forth, back = poses.adjoint(new_from_old), poses.adjoint(old_from_new)
    return replace(
        motion,
        odom_from_base=motion.odom_from_base @ old_from_new,
        step=new_from_old @ motion.step @ old_from_new,
        information=back.T @ motion.information @ back,
        covariance=forth @ motion.covariance @ forth.T,
    )


def _even(matrix: Array) -> Array:
    """Its symmetric part, less any negative variance."""
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray((axes * values.clip(0)) @ axes.T)
