"""Decides which of the errors that one camera has measured are mended, and which are named."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.geometry.camera import Camera
from catslam_ros.odometry.calibration.regression import Estimate
from catslam_ros.odometry.calibration.wheel_errors import (
    CREEP,
    TURN,
    VEER,
    WheelErrors,
    is_fault,
    wheel_findings,
)
from catslam_ros.odometry.one_camera.comparison import DELAY, FOCAL, HEADING, MOUNT, PRIOR_SIGMAS
from catslam_ros.records.findings import Finding

FLOORS = np.array([0.015, math.radians(0.2), math.radians(0.005)])
"""Of the errors in `HEADING`. A camera's own bias can be this large, so smaller ones are left."""
UNPLACED_FLOOR = 0.1
"""Of the turn, if the mount has no position. A camera that is 0.2 m ahead of the axle, in a scene
2 m away, sees each turn on the spot as so much larger."""
DOUBT_SIGMAS = 2.5
MAX_TURN_ERROR = 0.6
"""Beyond this the wheels are spinning, which is no error of scale."""
MOUNT_TOLERANCE_RAD = math.radians(1.5)
DELAY_TOLERANCE_S = 0.03


def errors_to_mend(estimate: Estimate, camera: Camera, so_far: WheelErrors) -> WheelErrors:
    """An error is taken up once it is significant, and kept while it is above its floor."""
    values = estimate.values[HEADING]
    is_clear = (estimate.significant[HEADING] != 0) | (np.array(so_far[HEADING]) != 0)
    is_clear &= abs(values) > FLOORS
    is_clear[0] &= _is_turn_believed(estimate, camera)
    return WheelErrors(0.0, *np.where(is_clear, values, 0.0).tolist())


def contradicts_focal_length(estimate: Estimate) -> bool:
    """Whether the images alone, without the prior, are some sigmas from the given one."""
    explained = PRIOR_SIGMAS[FOCAL] ** 2 - estimate.sigmas[FOCAL] ** 2
    is_far = estimate.values[FOCAL] ** 2 > DOUBT_SIGMAS**2 * explained > 0
    return bool(is_far and estimate.is_measured[TURN])


def findings_of(estimate: Estimate, camera: Camera) -> Iterator[Finding]:
    first = TURN if _is_turn_believed(estimate, camera) else VEER
    yield from wheel_findings(estimate, "the camera", range(first, CREEP + 1))
    if estimate.is_measured[MOUNT].any():
        yield _mount(estimate, camera)
    if estimate.is_measured[DELAY]:
        yield _delay(estimate)


def _is_turn_believed(estimate: Estimate, camera: Camera) -> bool:
    """A wrong focal length is only partly fitted, and what is left passes for a wrong turn."""
    least = max(abs(estimate.values[FOCAL]), 0.0 if any(camera.mount[:3]) else UNPLACED_FLOOR)
    return bool(least < abs(estimate.values[TURN]) < MAX_TURN_ERROR)


def _mount(estimate: Estimate, camera: Camera) -> Finding:
    error = Rotation.from_rotvec(np.where(estimate.is_measured, estimate.values, 0.0)[MOUNT])
    roll, pitch, yaw = (error * Rotation.from_quat(camera.mount[3:])).as_euler("xyz")
    about = ", ".join(f"{angle:.1f}" for angle in error.as_rotvec(degrees=True))
    is_named = any(
        is_fault(estimate, i, MOUNT_TOLERANCE_RAD) for i in range(MOUNT.start, MOUNT.stop)
    )
    return Finding(
        "camera_mount",
        f"by the wheels, the camera is turned {math.degrees(error.magnitude()):.1f} degrees from "
        f"its mount ({about} about the base's x, y and z)",
        f'give its optical frame rpy="{roll:.4f} {pitch:.4f} {yaw:.4f}" from the base in the URDF'
        * is_named,
    )


def _delay(estimate: Estimate) -> Finding:
    delay_s = estimate.values[DELAY]
    return Finding(
        "camera_delay",
        f"by the wheels, the images are stamped {1e3 * abs(delay_s):.0f} ms "
        f"{'late' if delay_s > 0 else 'early'}",
        f"add {-delay_s:.3f} s to the stamps in the camera's driver"
        * is_fault(estimate, DELAY, DELAY_TOLERANCE_S),
    )
