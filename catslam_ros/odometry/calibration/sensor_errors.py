"""What to tell the user of a sensor's mount and its clock."""

import math
import warnings
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy.spatial.transform import Rotation

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.odometry.calibration.comparison import Comparison
from catslam_ros.odometry.calibration.regression import Estimate
from catslam_ros.odometry.calibration.twist_model import DELAY, LEVER, MOUNT
from catslam_ros.odometry.calibration.wheel_errors import is_fault
from catslam_ros.records.findings import Finding

MOUNT_TOLERANCE_RAD, PLACE_TOLERANCE_M = math.radians(1.5), 0.15
DELAY_TOLERANCE_S = 0.03
HARMLESS_M, HARMLESS_RAD = 0.02, math.radians(0.25)
"""A smaller error of a mount is left alone."""
HARMLESS_DELAY_S = 0.01
LASTING_MISFITS = 9
"""Of the recent spans."""


class MountFit(Protocol):
    """An estimate of a sensor's errors, and the rotation of its mount that given values imply."""

    estimate: Estimate

    def rotation(self, values: Array) -> Array: ...


def mount_change(comparison: Comparison, mount: Pose, signs: Array) -> Pose | None:
    """What carries a `mount` to the true one, in the base's axes. None if that is no change."""
    values = comparison.estimate.significant
    values[MOUNT] *= abs(values[MOUNT]) > HARMLESS_RAD
    values[LEVER] *= abs(values[LEVER]) > HARMLESS_M
    rotation = signs[:, None] * comparison.rotation(values)
    place = mount[:3, 3].copy()
    place[:2] = signs[:2] * (place[:2] + values[LEVER])
    change = poses.compose(rotation, place - rotation @ mount[:3, 3])
    return None if np.array_equal(change, np.eye(4)) else change


def delay_ns(estimate: Estimate) -> int:
    delay_s = float(estimate.significant[DELAY])
    return round(1e9 * delay_s) if abs(delay_s) > HARMLESS_DELAY_S else 0


def mount_findings(
    name: str, comparison: MountFit, mount: Pose, reference: str, tolerance_rad: float
) -> Iterator[Finding]:
    """`mount` is that of the sensor's body, with x ahead and z up, as a URDF has it."""
    estimate = comparison.estimate
    if not estimate.is_measured[MOUNT].any():
        return
    shifted = any(is_fault(estimate, i, PLACE_TOLERANCE_M) for i in range(LEVER.start, LEVER.stop))
    seen = np.where(estimate.is_measured, estimate.values, 0)
    error = Rotation.from_matrix(comparison.rotation(seen))
    whole = estimate._replace(values=seen.copy())
    whole.values[MOUNT] = error.as_rotvec()
    turned = any(is_fault(whole, i, tolerance_rad) for i in range(MOUNT.start, MOUNT.stop))
    roll, pitch, yaw = error.as_rotvec(degrees=True).round(1) + 0.0
    measured = (
        f"by {reference}, the {name}'s mount is off by {roll:g} degrees of roll, {pitch:g} of "
        f"pitch and {yaw:g} of yaw"
    )
    if shifted:
        measured += ", and by {:.2f} m ahead and {:.2f} m to the left".format(
            *seen[LEVER].round(2) + 0.0
        )
    true = error * Rotation.from_matrix(mount[:3, :3])
    xyz = mount[:3, 3] + shifted * np.append(seen[LEVER], 0)
    with warnings.catch_warnings():  # A sensor that looks straight down is in gimbal lock.
        warnings.simplefilter("ignore")
        rpy = true.as_euler("xyz")
    xyz_text, rpy_text = (" ".join(f"{v:g}" for v in each.round(3) + 0.0) for each in (xyz, rpy))
    fix = f'in the URDF, place it on the base at xyz="{xyz_text}" rpy="{rpy_text}"'
    yield Finding(f"{name.lower()}_mount", measured, fix).named_if(turned or shifted)


def delay_finding(name: str, delay_s: float, reference: str, is_named: bool) -> Finding:
    whose = f"{name}'" if name.endswith("s") else f"{name}'s"
    when = f"{abs(delay_s):.3f} s {'late' if delay_s > 0 else 'early'}"
    fix = f"synchronise the clocks, or have the driver add {-delay_s:.3f} s to its stamps"
    measured = f"by {reference}, the {whose} stamps are {when}"
    return Finding(f"{name.lower()}_delay", measured, fix).named_if(is_named)


def disagrees(comparison: Comparison) -> bool:
    """Whether no calibration explains what two sensors have lately said."""
    return sum(comparison.misfits) >= LASTING_MISFITS
