"""Keeps each sensor's comparison going against its reference, and applies what they find."""

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.calibration.comparison import Comparison, step_sizes
from catslam_ros.odometry.calibration.twist_model import Witness
from catslam_ros.odometry.calibration.wheel_errors import TRAVEL
from catslam_ros.odometry.fusion.diagnosis import Witnesses
from catslam_ros.odometry.fusion.reckoning import Reckoning
from catslam_ros.odometry.laser.source import LaserMotion
from catslam_ros.odometry.planarity import flattened
from catslam_ros.odometry.sources import source_of
from catslam_ros.odometry.wheels import ExternalOdometry
from catslam_ros.records.events import OdometrySample
from catslam_ros.records.findings import Finding

LASER = Witness(
    np.array([1, 1, 0.1, 0.01, 0, 0, 0.2, 0.5, 0.5, 0.3, 0, 0]),
    np.array([3e-3, 3e-3, np.inf, np.inf, np.inf, 1.5e-3]),
    may_pause=True,
)
MEMORY_NS = 3 * 10**9


class CrossChecks:
    """The camera and the laser are compared with the wheels, and the IMU with the fused result."""

    def __init__(self, config: Config, witnesses: Witnesses, reckoning: Reckoning) -> None:
        self._witnesses = witnesses
        self._reckoning = reckoning
        self._fused = ExternalOdometry(config)
        self._matched = ExternalOdometry(config)
        """The laser's poses, by which a camera is checked if there are no wheels."""
        self._is_planar = not source_of(config).needs_lidar
        self._last: Pose | None = None
        self._forgotten_ns = 0

    def restart(self) -> None:
        self._fused.restart()
        self._matched.restart()
        self._forgotten_ns = 0

    def add_scan(self, scan: Scan, motion: LaserMotion) -> None:
        witnesses = self._witnesses
        if witnesses.laser is None:
            witnesses.laser_mount = mount = poses.from_xyz_quat(scan.mount)
            witnesses.laser = Comparison(LASER, mount[:3, 3])
        if witnesses.laser.span_m < motion.shortest_span:
            witnesses.laser.interrupt()
        elif witnesses.laser.is_due(scan.stamp_ns, *motion.sizes):
            witnesses.laser.mark(scan.stamp_ns, motion.odom_from_base)
        if witnesses.camera and not self._reckoning.has_wheels:
            pose = flattened(motion.odom_from_base) if self._is_planar else motion.odom_from_base
            values = tuple(poses.to_xyz_quat(pose).tolist())
            self._matched.add(OdometrySample(scan.stamp_ns, values, motion.covariance))

    def update(self, sample: OdometrySample, pose: Pose, is_measured: bool) -> list[Finding]:
        """Take each result, which `is_measured` unless the IMU had a hand in it."""
        witnesses = self._witnesses
        reckoning = self._reckoning
        now_ns = sample.stamp_ns
        has_news = bool(witnesses.laser and witnesses.laser.update(reckoning.wheels, now_ns))
        has_news |= self._check_camera(now_ns)
        has_news |= self._check_imu(sample, pose, is_measured)
        if now_ns > self._forgotten_ns + MEMORY_NS // 3:
            self._forgotten_ns = now_ns
            for odometry in reckoning.wheels, self._fused, self._matched:
                odometry.track.forget_before(now_ns - MEMORY_NS)
            if witnesses.imu:
                witnesses.imu.samples.forget_before(now_ns - MEMORY_NS)
        if not has_news:
            return []
        reckoning.errors = witnesses.wheel_errors()
        return list(witnesses.findings(reckoning.has_wheels))

    def _check_camera(self, now_ns: int) -> bool:
        witnesses = self._witnesses
        if not (camera := witnesses.camera):
            return False
        has_wheels = self._reckoning.has_wheels
        reference = self._reckoning.wheels if has_wheels else self._matched
        if not camera.comparison.update(reference, now_ns):
            return False
        travel = witnesses.laser_value(TRAVEL) if has_wheels else 0.0
        are_signs_sure = not has_wheels or witnesses.laser_confirms_signs
        camera.calibrate(None if travel is None else 1 + travel, are_signs_sure)
        self._reckoning.signs = camera.signs.tolist() if camera.signs.min() < 0 else []
        return True

    def _check_imu(self, sample: OdometrySample, pose: Pose, is_measured: bool) -> bool:
        witnesses = self._witnesses
        if not witnesses.imu:
            return False
        reference = wheels = self._reckoning.wheels
        if not witnesses.is_imu_alone:
            reference = self._fused
            reference.add(sample)
        last = pose if self._last is None else self._last
        self._last = pose
        sizes = step_sizes(poses.invert(last) @ pose) if is_measured else None
        is_level = wheels.is_level if self._reckoning.has_wheels else bool(witnesses.laser)
        is_level &= self._is_planar
        return witnesses.imu.checks.update(sample.stamp_ns, sizes, reference, is_level)
