"""The systematic errors of wheel odometry: how to undo them, and what to tell the user."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.se2 import Pose2
from catslam_ros.odometry.calibration.regression import Estimate
from catslam_ros.records.findings import Finding

TRAVEL, TURN, VEER, CREEP = range(4)
"""The first parameters of every estimate that compares the wheels with another sensor."""
TOLERANCES = np.array([0.065, 0.05, math.radians(1.25), math.radians(0.01)])
"""Smaller errors are mended, and are no fault."""
NAMING_SIGMAS = 8.0
"""A fault is named once, so not until its size is known this well."""


class WheelErrors(NamedTuple):
    """What must be added to the wheels' report to get the true motion."""

    travel: float = 0.0
    """As a share of the distance."""
    turn: float = 0.0
    """As a share of the turn."""
    veer_rad_m: float = 0.0
    creep_rad_s: float = 0.0

    def mended(self, step: Pose2, elapsed_s: float) -> Pose2:
        """The chord of the arc turns by half of what its end does."""
        ahead, left, turn = step
        added = self.turn * turn + self.veer_rad_m * ahead + self.creep_rad_s * elapsed_s
        scale = 1 + self.travel
        return se2.compose((0.0, 0.0, added / 2), (scale * ahead, scale * left, turn + added / 2))

    def mended_in_space(self, step: Pose, elapsed_s: float) -> Pose:
        if not any(self):
            return step
        flat = se2.of(step)
        mended = poses.from_planar(*self.mended(flat, elapsed_s))
        return np.asarray(mended @ poses.invert(poses.from_planar(*flat)) @ step)


def is_fault(estimate: Estimate, index: int, tolerance: float) -> bool:
    size = abs(estimate.values[index])
    sigma = estimate.sigmas[index]
    return bool(estimate.is_lasting[index] and size > max(tolerance + sigma, NAMING_SIGMAS * sigma))


def wheel_findings(estimate: Estimate, witness: str, indices: range) -> Iterator[Finding]:
    """Those of `indices` that the `witness`, such as "the laser", has measured."""
    travel, turn, veer, creep = estimate.values[:4].tolist()
    travel_scale = 1 / max(1 + travel, 1e-3)
    turn_scale = 1 / math.copysign(max(abs(1 + turn), 1e-3), 1 + turn)
    veer_deg = -math.degrees(veer) * turn_scale * travel_scale
    creep_deg = -math.degrees(creep) * turn_scale
    # The radius scales the turns too, so mending it may be enough.
    separation = turn_scale / (
        travel_scale if is_fault(estimate, TRAVEL, TOLERANCES[TRAVEL]) else 1
    )
    texts = {
        TRAVEL: (
            "wheels_scale",
            f"the wheels report {travel_scale:.3f} times the true distance",
            f"multiply the wheel radius in the base's driver by {1 / travel_scale:.3f}",
        ),
        TURN: (
            "wheels_turn",
            f"the wheels report {turn_scale:.3f} times the true turn",
            f"multiply the wheel separation in the base's driver by {separation:.3f}",
        ),
        VEER: (
            "wheels_veer",
            f"the wheels veer {abs(veer_deg):.2f} degrees a metre to the {_side(veer_deg)}",
            f"check the tyres, or make the {_side(veer_deg)} wheel's radius in the base's driver "
            f"{abs(math.radians(veer_deg)) * 10:.2f}% larger for each 0.1 m between the wheels",
        ),
        CREEP: (
            "wheels_creep",
            f"the odometry's heading creeps {abs(creep_deg):.3f} degrees a second to the "
            f"{_side(creep_deg)}",
            "calibrate the bias of the gyro that it uses, with the robot at rest",
        ),
    }
    for index in indices:
        if estimate.is_measured[index]:
            key, measured, fix = texts[index]
            is_named = is_fault(estimate, index, TOLERANCES[index])
            is_named &= index != TURN or abs(separation - 1) > TOLERANCES[TURN] / 2
            yield Finding(key, f"by {witness}, {measured}", fix).named_if(is_named)


def _side(angle: float) -> str:
    return "left" if angle > 0 else "right"
