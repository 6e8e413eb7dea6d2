"""Decides which of the errors that one camera has measured are mended, and which are named."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.odometry.calibration.regression import Estimate
from catslam_ros.odometry.calibration.sensor_errors import (
    DELAY_TOLERANCE_S,
    MOUNT_TOLERANCE_RAD,
    delay_finding,
    mount_findings,
)
from catslam_ros.odometry.calibration.twist_model import DELAY
from catslam_ros.odometry.calibration.wheel_errors import (
    CREEP,
    TURN,
    VEER,
    WheelErrors,
    is_fault,
    wheel_findings,
)
from catslam_ros.odometry.one_camera.comparison import FOCAL, HEADING, PRIOR_SIGMAS, mount_error
from catslam_ros.records.findings import Finding

FLOORS = np.array([0.015, math.radians(0.2), math.radians(0.005)])
"""Of the errors in `HEADING`. A camera's own bias can be this large, so smaller ones are left."""
UNPLACED_FLOOR = 0.1
"""Of the turn, if the mount has no position. A camera that is 0.2 m ahead of the axle, in a scene
2 m away, sees each turn on the spot as so much larger."""
DOUBT_SIGMAS = 2.5
MAX_TURN_ERROR = 0.6
"""Beyond this the wheels are spinning, which is no error of scale."""


@dataclass
class _Fit:
    """An estimate as `mount_findings` takes it."""

    estimate: Estimate
    rotation = staticmethod(mount_error)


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
    body = camera.base_from_camera @ poses.invert(poses.from_xyz_quat(LOOKING_FORWARD))
    yield from mount_findings("camera", _Fit(estimate), body, "the wheels", MOUNT_TOLERANCE_RAD)
    if estimate.is_measured[DELAY]:
        is_named = is_fault(estimate, DELAY, DELAY_TOLERANCE_S)
        yield delay_finding("camera", estimate.values[DELAY], "the wheels", is_named)


def _is_turn_believed(estimate: Estimate, camera: Camera) -> bool:
    """A wrong focal length is only partly fitted, and what is left passes for a wrong turn."""
    least = max(abs(estimate.values[FOCAL]), 0.0 if any(camera.mount[:3]) else UNPLACED_FLOOR)
    return bool(least < abs(estimate.values[TURN]) < MAX_TURN_ERROR)
