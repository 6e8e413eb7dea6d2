"""Calibrates an IMU against the rest of the odometry, and decides whether to believe it."""

import math
from collections.abc import Iterator

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.odometry.calibration import sensor_errors
from catslam_ros.odometry.calibration.comparison import Comparison, Reference
from catslam_ros.odometry.calibration.twist_model import DELAY, Witness
from catslam_ros.odometry.calibration.wheel_errors import TURN, is_fault
from catslam_ros.odometry.inertial.equations import GRAVITY_M_S2
from catslam_ros.odometry.inertial.samples import ImuSamples
from catslam_ros.records.findings import Finding

_NOISE = np.array([np.inf, np.inf, np.inf, 1e-3, 1e-3, 1e-3])
BESIDE_OURS = Witness(np.array([0, 100, 0, 10, 0.2, 0.2, 0.2, 0, 0, 0.3, 10, 10]), _NOISE, 0.5)
BESIDE_WHEELS = Witness(np.array([0, 100, 0.1, 0.05, 0.2, 0.2, 0.2, 0, 0, 0.3, 10, 10]), _NOISE)
"""The wheels may veer, which our own odometry does not."""
MAX_TURNED_RAD = math.radians(20)
"""A mount that is further off is not mended, since the motion seldom shows all of its axes."""
MOUNT_TOLERANCE_RAD, DELAY_TOLERANCE_S = math.radians(3), 0.04
WHEELS_GAINS, OWN_GAINS = (0.35, 1.8), (0.87, 1.15)
"""A working gyro's turn over that of the wheels, which may skid, and of our own odometry."""
MAX_LEAN_RAD = math.radians(40)
"""Of a robot whose wheels are level."""
FIRST_FORCE_NS, FORCE_NS, SILENCE_NS = 40_000_000, 10**9, 2 * 10**9
STUCK_NS, MISFIT_NS = 3 * 10**9, 6 * 10**9
UNUSED = "the IMU is not used"


class ImuChecks:
    """What turns an IMU's values into SI units in the base's axes, on the odometry's clock."""

    def __init__(self, samples: ImuSamples, is_beside_wheels: bool) -> None:
        """`is_beside_wheels` if only they can check it, with no camera or laser."""
        self.comparison = Comparison(BESIDE_WHEELS if is_beside_wheels else BESIDE_OURS)
        self.delay_ns = 0
        self.gyro_scale = 1.0
        self.force_scale = 0.0
        """Zero while the accelerometer cannot be used."""
        self.rotation = np.eye(3)
        """From the IMU's axes to the base's, as calibrated."""
        self.place = np.zeros(3)
        self._samples = samples
        self._gains = WHEELS_GAINS if is_beside_wheels else OWN_GAINS
        self._mount: tuple[float, ...] = ()
        self._given = np.eye(4)
        self._force: Array | None = None
        """Its recent mean, in the base's axes as they were given."""
        self._doubts = 0
        """The seconds in a row for which that has been wrong."""
        self._is_upset = self._is_misfit = self._is_stuck = self._is_explained = False
        self.restart()

    def restart(self) -> None:
        self.comparison.restart()
        self._last_ns: int | None = None
        self._force_ns: int | None = None
        self._heard_ns = self._fitted_ns = 0

    @property
    def is_wrong(self) -> bool:
        return self._is_upset or self._is_misfit or self._is_stuck

    @property
    def is_in_use(self) -> bool:
        return not self.is_wrong and (self._last_ns or 0) - self._heard_ns < FORCE_NS

    @property
    def is_confirmed(self) -> bool:
        """Whether it has agreed on a turn."""
        return bool(self.comparison.estimate.is_measured[TURN]) and not self.is_wrong

    def update(
        self, now_ns: int, sizes: tuple[float, float] | None, reference: Reference, is_level: bool
    ) -> bool:
        """The step has no `sizes` unless others measured it. Says whether there is news."""
        gyro = self._samples.gyro
        last_ns = self._last_ns
        self._last_ns = now_ns
        if gyro.mount and gyro.mount != self._mount:
            self._mount = gyro.mount
            self._given = poses.from_xyz_quat(gyro.mount)
            self.place = self._given[:3, 3].copy()
            self._apply()
        is_covered = gyro.covers(now_ns if last_ns is None else last_ns, now_ns)
        if is_covered or last_ns is None:
            self._heard_ns = now_ns
        if not self._is_misfit or last_ns is None:
            self._fitted_ns = now_ns
        if sizes is None or not is_covered:
            self.comparison.interrupt()
        elif self.comparison.is_due(now_ns, *sizes):
            integral = self._given[:3, :3] @ gyro.integral(now_ns)
            self.comparison.mark(now_ns, self.gyro_scale * integral)
        if has_news := self.comparison.update(reference, now_ns):
            self._apply()
            self._is_stuck = gyro.is_frozen(now_ns, STUCK_NS) and (
                self._is_stuck or any(self.comparison.misfits)
            )
        return self._weigh(now_ns, is_level) or has_news

    def findings(self, reference: str) -> Iterator[Finding]:
        estimate = self.comparison.estimate
        is_silent = (self._last_ns or 0) - self._heard_ns > SILENCE_NS
        yield self._silence() if is_silent else Finding("imu_silent", "the IMU is in step")
        if self.gyro_scale != 1:
            fix = "have its driver publish radians a second; until then they are converted"
            yield Finding("imu_unit", f"by {reference}, the gyro gives degrees a second", fix)
        if self._force is not None:
            yield self._force_finding(self._force)
        mount: list[Finding] = []
        # A mount that would stand a level robot on its head is a gyro with the wrong signs.
        up = self.comparison.turned @ (np.zeros(3) if self._force is None else self._force)
        if not (self._is_upset or up[2] < 0 or sensor_errors.disagrees(self.comparison)):
            mount += sensor_errors.mount_findings(
                "IMU", self.comparison, self._given, reference, MOUNT_TOLERANCE_RAD
            )
        yield from mount
        self._is_explained = self._is_misfit and (self._is_explained or any(e.fix for e in mount))
        if estimate.is_measured[TURN] or self.is_wrong:
            yield self._gyro_finding(reference)
        if estimate.is_measured[DELAY]:
            delay_s = estimate.values[DELAY]
            is_named = is_fault(estimate, DELAY, DELAY_TOLERANCE_S)
            yield sensor_errors.delay_finding("IMU", delay_s, reference, is_named)

    def _gyro_finding(self, reference: str) -> Finding:
        topic = self._samples.gyro.sensor
        if self._is_stuck:
            fix = f"restart the driver of {topic}; meanwhile {UNUSED}"
            return Finding("imu_gyro", "the gyro repeats one value while the robot turns", fix)
        gain = 1 + self.comparison.estimate.values[TURN]
        measured = f"the gyro turns {gain:.3f} times as far as {reference} shows"
        is_named = (self._last_ns or 0) - self._fitted_ns > MISFIT_NS
        is_named &= not (self._is_explained or self._is_upset)
        if is_named and not self._is_out_of_scale():
            measured = f"the gyro's turns do not fit those that {reference} shows"
        fix = f"check the axes, signs, unit and clock of {topic}; meanwhile {UNUSED}"
        return Finding("imu_gyro", measured, fix).named_if(is_named)

    def _silence(self) -> Finding:
        gyro = self._samples.gyro
        measured = "the IMU is silent"
        fix = "check its driver and its topic"
        if gyro.stamps_ns and self._last_ns is not None:
            behind_s = (self._last_ns - gyro.stamps_ns[-1]) / 1e9
            measured = "the IMU is too slow, or has gaps"
            if gyro.stamps_ns[0] > self._last_ns:
                measured = f"the IMU's clock is {-behind_s:.1f} s ahead"
            elif behind_s > 1:
                measured = f"the IMU has been silent, or its clock is behind, for {behind_s:.1f} s"
            fix = f"check that {gyro.sensor} runs, at 20 Hz or more, and on their clock"
        return Finding("imu_silent", measured, f"{fix}; meanwhile {UNUSED}")

    def _force_finding(self, force: Array) -> Finding:
        size = float(np.linalg.norm(force))
        measured = f"the accelerometer reads {size:.2f} at rest"
        fix = ""
        if not self.force_scale:
            fix = (
                "have its driver publish m/s² with gravity left in; meanwhile only the gyro is used"
            )
        elif self._is_upset:
            lean_deg = math.degrees(math.acos(force[2] / size))
            measured = f"the IMU has up {lean_deg:.0f} degrees from the robot's"
            fix = f"check its mount in the URDF, and that up reads positive; meanwhile {UNUSED}"
        return Finding("imu_gravity", measured, fix).named_if(self._doubts > 1)

    def _is_out_of_scale(self) -> bool:
        gain = 1 + self.comparison.estimate.values[TURN]
        return not self._gains[0] < gain < self._gains[1]

    def _apply(self) -> None:
        estimate = self.comparison.estimate
        gain = 1 + estimate.significant[TURN]
        if self.gyro_scale == 1 and WHEELS_GAINS[0] < math.radians(gain) < WHEELS_GAINS[1]:
            self.gyro_scale = math.radians(1)
            self.comparison.rescale(1.0, self.gyro_scale)
            estimate = self.comparison.estimate
        turned = self.comparison.rotation(estimate.significant)
        self._is_misfit = bool(
            poses.angle_rad(turned) > MAX_TURNED_RAD
            or (estimate.is_measured[TURN] and self._is_out_of_scale())
            or sensor_errors.disagrees(self.comparison)
            or self.comparison.is_far_out_of_step
        )
        self.rotation = turned @ self._given[:3, :3]
        self.delay_ns = sensor_errors.delay_ns(estimate)

    def _weigh(self, now_ns: int, is_level: bool) -> bool:
        """Find the accelerometer's unit, and whether up is where it should be, once a second."""
        since_ns = now_ns - FIRST_FORCE_NS if self._force_ns is None else self._force_ns
        if self._force_ns and self._force is not None and now_ns - since_ns < FORCE_NS:
            return False
        self._force_ns = now_ns
        last_force = self._force if self.force_scale else None
        if (force := self._samples.mean_force(since_ns, now_ns)) is None:
            self.force_scale = 0.0
            return now_ns - self._heard_ns > SILENCE_NS
        self._force = force = self._given[:3, :3] @ force
        size = np.linalg.norm(force)
        scales = [scale for scale in (1, GRAVITY_M_S2) if 0.6 < scale * size / GRAVITY_M_S2 < 1.6]
        self.force_scale = scales[0] if scales else 0.0
        # Once the gyro has shown that the axes are right, a hand-held camera may lean any way.
        least = math.cos(MAX_LEAN_RAD) if is_level else -1 if self.is_confirmed else -0.5
        self._is_upset = bool(scales and force[2] < least * size)
        doubts = self._doubts
        self._doubts = doubts + 1 if self._is_upset or not scales else 0
        return bool(doubts or self._doubts or self._is_misfit or last_force is None)
