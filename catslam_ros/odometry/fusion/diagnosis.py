"""Decides which sensor a disagreement is the fault of."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD
from catslam_ros.odometry.calibration import sensor_errors
from catslam_ros.odometry.calibration.comparison import Comparison
from catslam_ros.odometry.calibration.sensor_errors import DELAY_TOLERANCE_S
from catslam_ros.odometry.calibration.twist_model import DELAY
from catslam_ros.odometry.calibration.wheel_errors import (
    CREEP,
    TRAVEL,
    TURN,
    VEER,
    WheelErrors,
    is_fault,
    wheel_findings,
)
from catslam_ros.odometry.fusion.camera import StereoWitness
from catslam_ros.records.findings import Finding

if TYPE_CHECKING:
    from catslam_ros.odometry.inertial.source import Imu

LASER_MOUNT_TOLERANCE_RAD = math.radians(3)
LASER_DELAY_TOLERANCE_S, LONE_LASER_DELAY_TOLERANCE_S = 0.12, 0.35
"""Drivers stamp a sweep at its start or its end. With no camera the map is on the laser's clock,
and only the guess suffers."""
SCALE_TOLERANCE = 0.05
LEAST_GAIN = 0.25
"""Wheels that drive a robot less than this share of what they report are spinning."""
MAX_VEER_RAD_M = 0.2
"""Before its first turn, a gyro that shows more may be in the wrong unit."""


@dataclass(eq=False)
class Witnesses:
    """The sensors that are compared with the wheels, or with our own odometry if there are none."""

    camera: StereoWitness | None = None
    laser: Comparison | None = None
    laser_mount: Pose | None = None
    imu: "Imu | None" = None
    is_imu_alone: bool = False
    """Whether the IMU is compared with the wheels, for lack of a camera or a laser."""

    def laser_value(self, index: int) -> float | None:
        if self.laser and self.laser.estimate.is_measured[index]:
            return float(self.laser.estimate.values[index])
        return None

    @property
    def laser_confirms_signs(self) -> bool:
        return bool(
            self.laser and self.laser_value(TRAVEL) is not None and self.laser.signs.min() > 0
        )

    def judges(self) -> dict[int, tuple[str, Comparison]]:
        """For each of the wheels' errors, the best sensor that has measured it."""
        every = TRAVEL, TURN, VEER, CREEP
        offers: list[tuple[str, Comparison, tuple[int, ...]]] = []
        if self.imu and self.is_imu_alone and not self.imu.checks.is_wrong:
            gyro = self.imu.checks.comparison
            if self.imu.checks.is_confirmed or abs(gyro.estimate.values[VEER]) < MAX_VEER_RAD_M:
                offers.append(("the gyro", gyro, (TURN, VEER)))
        if self.camera:
            offers.append(("the camera", self.camera.comparison, every))
        if self.laser:
            offers.append(("the laser", self.laser, every))
        return {
            index: (name, comparison)
            for name, comparison, indices in offers
            for index in indices
            if comparison.estimate.is_measured[index]
            and comparison.estimate.values[index] > LEAST_GAIN - 1
        }

    def wheel_errors(self) -> WheelErrors:
        values = [0.0] * 4
        for index, (_, comparison) in self.judges().items():
            if index != CREEP or comparison.estimate.is_lasting[CREEP]:
                values[index] = float(comparison.estimate.significant[index])
        return WheelErrors(*values)

    def findings(self, has_wheels: bool) -> Iterator[Finding]:
        wheels_delay_s = self._wheels_delay_s() if has_wheels else 0.0
        if self.camera and self.camera.signs.min() < 0:
            yield from self._of_signs(self.camera)
        elif has_wheels:
            yield from self._of_wheels(wheels_delay_s)
            yield from self._of_laser(wheels_delay_s)
        if self.camera and self.camera.signs.min() > 0:
            yield from self._of_camera(self.camera, has_wheels, wheels_delay_s)
        if self.imu:
            reference = "the laser" if self.laser else "the camera"
            reference = "the wheels' odometry" if self.is_imu_alone else reference
            yield from self.imu.checks.findings(reference)
            yield from self.imu.findings(reference)

    def _wheels_delay_s(self) -> float:
        """If the camera and the laser are late or early together, it is the wheels that are."""
        laser_s = self.laser_value(DELAY)
        if not (self.camera and laser_s and self.camera.comparison.estimate.is_measured[DELAY]):
            return 0.0
        camera_s = float(self.camera.comparison.estimate.values[DELAY])
        is_shared = abs(camera_s - laser_s) < min(abs(camera_s), abs(laser_s))
        return -laser_s if is_shared else 0.0

    def _of_signs(self, camera: StereoWitness) -> Iterator[Finding]:
        ahead, _, turn = camera.signs < 0
        what = " and ".join(["distance"] * bool(ahead) + ["turn"] * bool(turn))
        yield Finding(
            "wheels_signs",
            f"by the camera, the wheels' {what} has the wrong sign",
            "check the signs and sides of the encoders, or else whether the camera faces "
            "backwards or is upside down without TF saying so",
        ).named_if(camera.comparison.estimate.is_lasting[TRAVEL])

    def _of_wheels(self, delay_s: float) -> Iterator[Finding]:
        for index, (name, comparison) in self.judges().items():
            yield from wheel_findings(comparison.estimate, name, range(index, index + 1))
        if delay_s and self.laser:
            is_named = is_fault(self.laser.estimate, DELAY, 2 * DELAY_TOLERANCE_S)
            yield sensor_errors.delay_finding(
                "wheels", delay_s, "the camera and the laser", is_named
            )
        both = {"the camera": self.camera and self.camera.comparison, "the laser": self.laser}
        able = {name: each for name, each in both.items() if each and each.misfits}
        against = [name for name, each in able.items() if sensor_errors.disagrees(each)]
        for name in able:
            # One against two is the odd one out.
            key = "wheels" if len(against) in (0, len(able)) else name.removeprefix("the ")
            measured = f"{name} and the wheels agree"
            fix = ""
            if name in against:
                measured = f"{name} and the wheels show different motions, however calibrated"
                fix = f"check that {name} is fixed to the robot, and sees a scene that stands still"
                if key == "wheels":
                    fix = "check that the wheels grip, and the signs and cables of their encoders"
            yield Finding(f"{key}_motion", measured, fix)

    def _of_laser(self, wheels_delay_s: float) -> Iterator[Finding]:
        if self.laser is None or self.laser_mount is None:
            return
        estimate = self.laser.estimate
        if self.laser.signs.min() > 0:
            yield from sensor_errors.mount_findings(
                "laser", self.laser, self.laser_mount, "the wheels", LASER_MOUNT_TOLERANCE_RAD
            )
        else:
            how = "upside down" if self.laser.signs[2] < 0 else "facing backwards"
            fix = "turn it by half a turn in the URDF, or else check the signs of the encoders"
            finding = Finding("laser_mount", f"by the wheels, the laser is {how}", fix)
            yield finding.named_if(estimate.is_lasting[TRAVEL])
        if estimate.is_measured[DELAY] and not wheels_delay_s:
            tolerance_s = LASER_DELAY_TOLERANCE_S if self.camera else LONE_LASER_DELAY_TOLERANCE_S
            is_named = is_fault(estimate, DELAY, tolerance_s)
            yield sensor_errors.delay_finding(
                "laser", estimate.values[DELAY], "the wheels", is_named
            )

    def _of_camera(
        self, camera: StereoWitness, has_wheels: bool, wheels_delay_s: float
    ) -> Iterator[Finding]:
        estimate = camera.comparison.estimate
        reference = "the wheels" if has_wheels else "the laser"
        body = camera.mount @ poses.invert(poses.from_xyz_quat(LOOKING_FORWARD))
        yield from sensor_errors.mount_findings(
            "camera", camera.comparison, body, reference, sensor_errors.MOUNT_TOLERANCE_RAD
        )
        if estimate.is_measured[DELAY]:
            delay_s = estimate.values[DELAY] + wheels_delay_s
            is_named = is_fault(estimate, DELAY, 0) and abs(delay_s) > DELAY_TOLERANCE_S
            yield sensor_errors.delay_finding("camera", delay_s, reference, is_named)
        if not estimate.is_measured[TRAVEL]:
            return
        by_laser = self.laser_value(TRAVEL) if has_wheels else 0.0
        reference = reference if by_laser is None else "the laser"
        if camera.scale:
            yield camera.scale.finding(reference, bool(estimate.is_lasting[TRAVEL]))
        elif by_laser is not None:
            ratio = (1 + estimate.values[TRAVEL]) / (1 + by_laser)
            tolerance = SCALE_TOLERANCE + 3 * estimate.sigmas[TRAVEL]
            is_named = estimate.is_lasting[TRAVEL] and ratio > 0 and abs(np.log(ratio)) > tolerance
            yield Finding(
                "camera_baseline",
                f"by the laser, the stereo camera's distances are {ratio:.3f} times the true ones",
                "calibrate the cameras again, and check the size of the board",
            ).named_if(is_named)
