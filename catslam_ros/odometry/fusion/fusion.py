"""One pose from the wheels, an IMU, a camera and lasers, in which each refines the one before.

The wheels and the gyro make a guess. The camera's step is weighed against that, and the result is
the lasers' guess. With no wheels, the IMU makes the camera's guess.
"""

import math
from dataclasses import replace

import numpy as np

from catslam_ros.appearance.static_mask import StaticMask
from catslam_ros.arrays import Array, Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.calibration.twist_model import DELAY
from catslam_ros.odometry.fusion.backbone import Backbone
from catslam_ros.odometry.fusion.camera import StereoWitness
from catslam_ros.odometry.fusion.cross_checks import CrossChecks
from catslam_ros.odometry.fusion.diagnosis import Witnesses
from catslam_ros.odometry.fusion.reckoning import Reckoning
from catslam_ros.odometry.laser.source import LaserMotion, LaserOdometry
from catslam_ros.odometry.lidar.source import LidarOdometry
from catslam_ros.odometry.planarity import flattened
from catslam_ros.odometry.protocol import NO_STEP, UNRELATED, Motion
from catslam_ros.odometry.sources import source_of
from catslam_ros.records.events import CameraCorrection, ImuSample, OdometrySample, PairFrame
from catslam_ros.records.findings import Finding

MAX_SAMPLES, KEPT_NS = 60_000, 30 * 10**9
LASER_SILENCE_NS, CAMERA_SILENCE_NS = 500_000_000, 1_500_000_000
"""After so long with no scan or pair, that sensor's pose is carried on by the others."""


class Fusion:
    """Give it the wheels' and the IMU's samples ahead of time, and the rest in order of stamps."""

    def __init__(self, config: Config, has_laser: bool, has_camera: bool, has_imu: bool) -> None:
        self._findings: list[Finding] = []
        self.camera_state = self.laser_state = "tracking"
        self.unmeasured: tuple[str, ...] = ()
        """The axes that the lidar's last scan left to the others."""
        self._config = config
        self._reckoning = reckoning = Reckoning(config)
        self.wheels = reckoning.wheels
        self._witnesses = Witnesses(is_imu_alone=not (has_laser or has_camera))
        if has_imu:  # GTSAM and the kernels cost memory.
            from catslam_ros.odometry.inertial.source import Imu

            reckoning.imu = self._witnesses.imu = Imu(self._witnesses.is_imu_alone)
        is_lidar = source_of(config).needs_lidar
        laser = LidarOdometry if is_lidar else LaserOdometry
        self._laser = laser(config, reckoning=reckoning) if has_laser else None
        self._is_led_by_lidar = is_lidar and not has_camera
        """If so the backbone follows the lidar, and makes no guess for it."""
        self._backbone = None
        if has_camera or has_imu or not has_laser:
            self._backbone = Backbone(
                config, reckoning, starts_at_wheels=has_laser or not has_camera
            )
        self._has_camera = has_camera
        self._checks = CrossChecks(config, self._witnesses, reckoning)
        self._scan_ns: float | None = None
        self._pair_ns: float = -math.inf
        self._given_to_laser: tuple[Pose, Array] | None = None
        """The backbone's pose when the laser last had a guess, and its covariance since."""
        self._laser_pose = np.eye(4)
        self._correction: CameraCorrection | None = None

    @property
    def lookahead_ns(self) -> int:
        """How far beyond a stamp the wheels and the IMU are needed."""
        camera, imu = self._witnesses.camera, self._witnesses.imu
        return max(-camera.delay_ns if camera else 0, 0) + max(imu.checks.delay_ns if imu else 0, 0)

    def take_findings(self) -> list[Finding]:
        findings = self._findings
        self._findings = []
        return findings

    def use_camera(self, camera: StereoCamera, mask: StaticMask) -> None:
        self._witnesses.camera = StereoWitness(self._config, camera, mask)

    def restart(self) -> None:
        """Forget the stamps, as when the clock was reset. The pose and the calibration stay."""
        witnesses = self._witnesses
        parts = witnesses.camera, witnesses.laser, witnesses.imu, self._laser, self._backbone
        for part in self.wheels, self._checks, *parts:
            if part:
                part.restart()
        self._scan_ns = None if self._scan_ns is None else -math.inf
        self._pair_ns = -math.inf
        self._given_to_laser = None

    def add_guide(self, sample: OdometrySample | ImuSample) -> None:
        if isinstance(sample, OdometrySample):
            self.wheels.add(sample)
            if len(self.wheels.track) > MAX_SAMPLES:  # Nothing is reading them.
                self.wheels.track.forget_before(sample.stamp_ns - KEPT_NS)
        elif self._witnesses.imu:
            self._witnesses.imu.samples.add(sample)

    def add_pair(self, pair: PairFrame, awaits_scan: bool = False) -> OdometrySample | None:
        """None if it `awaits_scan` of the same stamp, whose sample will serve."""
        camera = self._witnesses.camera
        assert camera
        assert self._backbone
        if self._scan_ns is not None and pair.stamp_ns - self._pair_ns > CAMERA_SILENCE_NS:
            camera.restart()
        self._pair_ns = now_ns = pair.stamp_ns
        motion = self._backbone.track(pair, camera)
        self.camera_state = motion.state
        self._correction = self._camera_correction(camera, now_ns)
        self._pass_on(motion)
        if awaits_scan:
            return None
        if self._scan_ns is None:
            return self._sample(motion, bool(motion.information.any()))
        if now_ns - self._scan_ns > LASER_SILENCE_NS:
            return self._by_laser(now_ns, None)[0]
        # The next scan's covariance is of the whole step since the last scan.
        assert self._given_to_laser
        if np.isinf(self._given_to_laser[1]).any():  # The camera is back, and the laser has led.
            self._given_to_laser = motion.odom_from_base, UNRELATED
            return None
        pose = self._laser_pose @ poses.invert(self._given_to_laser[0]) @ motion.odom_from_base
        if not self._reckoning.has_wheels:  # The camera and the laser have both corrected a guess.
            step = self._backbone.steady_step(now_ns - int(self._scan_ns))
            steady = self._laser_pose @ step
            by_lidar = isinstance(self._laser, LidarOdometry)
            pose = steady if by_lidar else flattened(steady) @ poses.invert(flattened(pose)) @ pose
        return self._sample(replace(motion, odom_from_base=pose, covariance=NO_STEP), True)

    def add_scan(self, scan: Scan) -> tuple[OdometrySample, Scan]:
        """With the scan deskewed."""
        self._scan_ns = scan.stamp_ns
        sample, motion = self._by_laser(scan.stamp_ns, scan)
        assert motion.scan
        return sample, motion.scan

    def coast(self, stamp_ns: int) -> OdometrySample:
        """To a stamp of the wheels', with no camera or laser to check them."""
        if self._laser and (self._scan_ns is not None or not self._has_camera):
            if self._backbone and not self._is_led_by_lidar:
                self._pass_on(self._backbone.coast(stamp_ns))
            return self._by_laser(stamp_ns, None)[0]
        assert self._backbone
        return self._sample(self._backbone.coast(stamp_ns), self._witnesses.is_imu_alone)

    def _pass_on(self, motion: Motion) -> None:
        if self._given_to_laser:
            pose, covariance = self._given_to_laser
            self._given_to_laser = pose, covariance + motion.covariance

    def _by_laser(self, now_ns: int, scan: Scan | None) -> tuple[OdometrySample, LaserMotion]:
        assert self._laser
        guess = self._laser_guess(now_ns) if self._backbone and not self._is_led_by_lidar else None
        camera = self._witnesses.camera
        if isinstance(self._laser, LaserOdometry):
            self._laser.is_seconded = bool(camera and camera.agrees_at(now_ns))
        motion = self._laser.add(scan, guess) if scan else self._laser.coast(now_ns, guess)
        assert motion
        if self._backbone and self._is_led_by_lidar:
            self._backbone.follow(motion)
        self.laser_state = motion.state
        self.unmeasured = motion.unmeasured
        self._laser_pose = motion.odom_from_base
        if scan:
            self._checks.add_scan(scan, motion)
        elif self._witnesses.laser:
            self._witnesses.laser.interrupt()
        return self._sample(motion, motion.state == "tracking"), motion

    def _laser_guess(self, now_ns: int) -> Motion | None:
        """The backbone's motion since the laser's last. None if nothing in it measured that."""
        assert self._backbone
        is_silent = now_ns - self._pair_ns > CAMERA_SILENCE_NS and self._reckoning.has_wheels
        if is_silent or not self._has_camera:
            self._pass_on(self._backbone.coast(now_ns))
        pose, covariance = self._backbone.peek(now_ns)
        last = self._given_to_laser
        self._given_to_laser = pose, UNRELATED if np.isinf(covariance[0, 0]) else 0 * NO_STEP
        is_lost = self.camera_state == "lost" or not (
            self._has_camera or self._reckoning.has_wheels
        )
        if is_lost:
            return None
        if last is None or np.isinf(total := last[1] + covariance + NO_STEP).any():
            return Motion.of(now_ns, pose, np.eye(4), 0 * NO_STEP)
        return Motion(now_ns, pose, poses.invert(last[0]) @ pose, np.linalg.inv(total), total)

    def _camera_correction(self, camera: StereoWitness, now_ns: int) -> CameraCorrection | None:
        """Where the image was taken, from the base at its stamp. A laser's clock is the map's."""
        assert self._backbone
        laser_s = self._witnesses.laser_value(DELAY) if self._reckoning.has_wheels else None
        delay_ns = camera.delay_ns and camera.delay_ns - round(1e9 * (laser_s or 0))
        change = camera.change
        factor = camera.scale.factor if camera.scale else 1.0
        if delay_ns:
            back = self._reckoning.step(
                now_ns - camera.delay_ns + delay_ns, now_ns - camera.delay_ns
            )
            back = self._backbone.steady_step(-delay_ns) if back is None else back
            change = back if change is None else back @ change
        # With neither wheels nor a laser, nothing would ever settle the doubt.
        is_doubted = bool(camera.scale and camera.scale.is_doubted) and (
            self._reckoning.has_wheels or self._scan_ns is not None
        )
        if change is None and factor == 1 and not is_doubted:
            return None
        return CameraCorrection(now_ns, np.eye(4) if change is None else change, factor, is_doubted)

    def _sample(self, motion: Motion, is_measured: bool) -> OdometrySample:
        now_ns = motion.stamp_ns
        xyz_quat = tuple(poses.to_xyz_quat(motion.odom_from_base).tolist())
        gravity = self._backbone.gravity(motion.odom_from_base) if self._backbone else None
        imu = self._witnesses.imu
        is_checked = not self._witnesses.is_imu_alone or bool(imu and imu.checks.is_in_use)
        extras = self._correction, gravity, is_checked
        sample = OdometrySample(now_ns, xyz_quat, motion.covariance, *extras)
        self._correction = None
        self._findings += self._checks.update(sample, motion.odom_from_base, is_measured)
        return sample
