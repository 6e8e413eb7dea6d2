"""Compares the wheels' steps with the camera's, given the errors that either may have."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.config import OdometryConfig
from catslam_ros.geometry import poses
from catslam_ros.odometry.calibration.twist_model import DELAY, MOUNT
from catslam_ros.odometry.calibration.wheel_errors import CREEP, TURN, VEER
from catslam_ros.odometry.one_camera.view_motion import ViewMotion
from catslam_ros.odometry.wheels import step_variances

HEADING = slice(TURN, CREEP + 1)
"""The wheels' errors that a camera can see."""
FOCAL = DELAY + 1
"""By what share the given focal length is too long."""
PRIOR_SIGMAS = np.zeros(FOCAL + 1)
"""Two views give no distance, so the wheels' scale and the camera's place are fixed."""
PRIOR_SIGMAS[[TURN, VEER, CREEP]] = 0.1, math.radians(3.0), math.radians(0.05)
PRIOR_SIGMAS[MOUNT] = 0.1
PRIOR_SIGMAS[[DELAY, FOCAL]] = 0.1, 0.005
FREE_FOCAL = 0.1
"""The sigma for a camera whose images have contradicted its calibration."""
FREE_CREEP_RAD_S = math.radians(1.0)
"""The sigma once the robot has stood. At a steady speed, creep cannot be told from veer."""

DELAY_STEP_S = 0.04
DELAYS_S = DELAY_STEP_S * np.arange(8)
"""The wheels' step is tabulated at these, since speed can change within one delay."""
WOBBLE_M, WOBBLE_RAD = 0.005, 0.01
"""Suspension moves the camera in ways that odometry does not report."""
LEVER_M = 3.0
"""How far the camera may be from where it is said to be, as on a car. It shows only in turns."""


class Span(NamedTuple):
    """One step as the wheels and the camera saw it, or a stack of such."""

    reported: Array
    """For each of `DELAYS_S`, the camera's translation and rotation vector by the wheels."""
    causes: Array
    """The turn, the distance ahead and the time, which the errors in `HEADING` multiply."""
    measured: Array
    """The camera's rotation vector, its direction along `across`, and its focal length's error."""
    across: Array
    whitening: Array
    """The inverse root of the covariance of the difference between the two."""
    focal_sigma: Array

    @staticmethod
    def of(reported: Array, causes: Array, seen: ViewMotion, noise: OdometryConfig) -> "Span":
        travel_m = math.hypot(*reported[0, :3])
        turn_rad = math.hypot(*reported[0, 3:])
        heading = step_variances(travel_m, turn_rad, noise)[1]
        sway = sway_rad(reported[0]) ** 2
        variances = [WOBBLE_RAD**2, WOBBLE_RAD**2, heading, sway, sway, 0]
        # From a small turn in the first view's axes to a change of the rotation vector.
        to_vector = np.eye(6)
        to_vector[:3, :3] -= poses.skew(seen.rotation) / 2
        measured = to_vector @ seen.offsets
        measured[:3] += seen.rotation
        covariance = to_vector @ seen.covariance @ to_vector.T + np.diag(variances)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        return Span(reported, causes, measured, seen.across, whitening, np.sqrt(covariance[5, 5]))

    @staticmethod
    def stacked(spans: Sequence["Span"]) -> "Span":
        return Span(*map(np.array, zip(*spans, strict=True)))


def sway_rad(step: Array) -> float:
    """How far the direction of the camera's travel may be from the wheels', in one step."""
    off_m = WOBBLE_M + LEVER_M * math.hypot(*step[3:])
    return WOBBLE_RAD + off_m / max(math.hypot(*step[:3]), 1e-4)


def mount_error(values: Array) -> Array:
    """The rotation, in the base's axes, that takes the given mount to the true one."""
    return poses.from_motion([0, 0, 0, *values[MOUNT]])[:3, :3]


def expected(reported: Array, causes: Array, values: Array) -> tuple[Array, Array, Array]:
    """The steps that the camera should see; their change with the delay; and the mount's error."""
    place = values[DELAY] / DELAY_STEP_S
    row = min(max(math.floor(place), 0), len(DELAYS_S) - 2)
    change = reported[..., row + 1, :] - reported[..., row, :]
    steps = reported[..., row, :] + (place - row) * change
    added = causes @ values[HEADING]
    steps[..., 5] += added
    # The chord of an arc turns by half of what its end does.
    steps[..., :2] += added[..., None] / 2 * steps[..., 1::-1] * (-1, 1)
    mount = mount_error(values)
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = mount
    return steps @ both, change @ both / DELAY_STEP_S, mount


def compare(spans: Span, values: Array) -> tuple[Array, Array]:
    """The whitened residuals of a stack of spans, and their Jacobians."""
    steps, rates, mount = expected(spans.reported, spans.causes, values)
    travels_m = np.maximum(np.linalg.norm(steps[:, :3], axis=1), WOBBLE_M)
    across = spans.across / travels_m[:, None, None]
    # The last column is the prediction itself.
    moves = np.zeros((len(steps), 6, len(values) + 1))
    swings = poses.skew(steps.reshape(-1, 2, 3))
    up = mount[2]
    moves[:, :3, HEADING] = -(swings[:, 0] @ up)[:, :, None] * spans.causes[:, None] / 2
    moves[:, 3:, HEADING] = up[:, None] * spans.causes[:, None]
    moves[:, :, MOUNT] = swings.reshape(-1, 6, 3) @ (np.eye(3) - poses.skew(values[MOUNT]) / 2)
    moves[:, :, DELAY] = rates
    moves[:, :, -1] = steps
    rows = np.zeros_like(moves)
    rows[:, :3] = moves[:, 3:]
    rows[:, 3:5] = across @ moves[:, :3]
    rows[:, 5, FOCAL] = 1.0
    rows[:, 5, -1] = values[FOCAL]
    rows[:, :, -1] -= spans.measured
    rows = spans.whitening @ rows
    return rows[:, :, -1], rows[:, :, :-1]


def missed_turn(span: Span, values: Array) -> tuple[float, float]:
    """By how much the camera turned further than these errors explain, and the sigma of that."""
    residual = compare(Span.stacked([span]), values)[0][0]
    turn = span.whitening[:, 2]
    information = float(turn @ turn)
    return float(-turn @ residual) / information, information**-0.5
