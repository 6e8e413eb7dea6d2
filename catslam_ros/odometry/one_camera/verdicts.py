"""Decides which of the errors that one camera has measured are mended, and which are named."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.odometry.calibration.regression import MIN_SUPPORT, Estimate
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
from catslam_ros.odometry.one_camera.comparison import FOCAL, HEADING, Span, mount_error
from catslam_ros.records.findings import Finding

FLOORS = np.array([0.015, math.radians(0.2), math.radians(0.005)])
"""Of the errors in `HEADING`. A camera's own bias can be this large, so smaller ones are left."""
UNPLACED_FLOOR = 0.1
"""Of the turn, if the mount has no position. A camera that is 0.2 m ahead of the axle, in a scene
2 m away, sees each turn on the spot as so much larger."""
FOCAL_MARGIN = 2.0
DOUBT_SIGMAS = 2.5
TELLING_FOCAL_SIGMA = 0.2
MEDIAN_LOSS = math.sqrt(math.pi / 2)
"""A median's sigma over a mean's."""
MAX_OFF_CENTRE = 0.15
MAX_TURN_ERROR = 0.6
"""Beyond this the wheels are spinning, which is no error of scale."""


@dataclass
class _Fit:
    """An estimate as `mount_findings` takes it."""

    estimate: Estimate
    rotation = staticmethod(mount_error)


class FocalCheck(NamedTuple):
    """What the turns say of the focal length. The fit would take a large error for outliers."""

    error: float = 0.0
    margin: float = math.inf

    @staticmethod
    def of(spans: Span) -> "FocalCheck":
        is_telling = spans.focal_sigma < TELLING_FOCAL_SIGMA
        if is_telling.sum() < MIN_SUPPORT:
            return FocalCheck()
        sigma = MEDIAN_LOSS / np.linalg.norm(1 / spans.focal_sigma[is_telling])
        return FocalCheck(float(np.median(spans.measured[is_telling, -1])), DOUBT_SIGMAS * sigma)

    @property
    def is_wrong(self) -> bool:
        return abs(self.error) > self.margin


def errors_to_mend(estimate: Estimate, believes_turn: bool, so_far: WheelErrors) -> WheelErrors:
    """An error is taken up once it is significant, and kept while it is above its floor."""
    values = estimate.values[HEADING]
    is_clear = (estimate.significant[HEADING] != 0) | (np.array(so_far[HEADING]) != 0)
    is_clear &= abs(values) > FLOORS
    is_clear[0] &= believes_turn
    return WheelErrors(0.0, *np.where(is_clear, values, 0.0).tolist())


def can_witness(camera: Camera) -> bool:
    """A principal point that is far from the middle is that of an image of another size."""
    shares = camera.centre_px[0] / camera.width, camera.centre_px[1] / camera.height
    is_central = max(abs(share - 0.5) for share in shares) < MAX_OFF_CENTRE
    return camera.calibrated and (is_central or camera.model == "panorama")


def findings_of(estimate: Estimate, believes_turn: bool, camera: Camera) -> Iterator[Finding]:
    first = TURN if believes_turn else VEER
    yield from wheel_findings(estimate, "the camera", range(first, CREEP + 1))
    body = camera.base_from_camera @ poses.invert(poses.from_xyz_quat(LOOKING_FORWARD))
    yield from mount_findings("camera", _Fit(estimate), body, "the wheels", MOUNT_TOLERANCE_RAD)
    if estimate.is_measured[DELAY]:
        is_named = is_fault(estimate, DELAY, DELAY_TOLERANCE_S)
        yield delay_finding("camera", estimate.values[DELAY], "the wheels", is_named)


def is_turn_believed(estimate: Estimate, camera: Camera, focal: FocalCheck) -> bool:
    """A wrong lens, or a camera that is not where it is said to be, also scales every turn.

    A focal length that is too long by a share makes turns look smaller by as much. So the lens is
    blamed if what the turns show of it is nearer to that than to no error.
    """
    turn = estimate.values[TURN]
    least = FOCAL_MARGIN * max(abs(estimate.values[FOCAL]), -focal.error * np.sign(turn))
    if not any(camera.mount[:3]):
        least = max(least, UNPLACED_FLOOR)
    return bool(least < abs(turn) < MAX_TURN_ERROR and math.isfinite(focal.margin))
