"""Moves each return to where it would have been measured at one instant.

A sweep is the base's path while a scan was taken: its poses at even times.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.lidar.scans import MIN_RANGE_M
from catslam_ros.runtime.kernels import njit

KNOTS = np.linspace(-0.5, 0.5, 5)
"""The phases of a sweep's poses: the shares of the scan's duration from its middle."""
MAX_RETURNS = 25_000
"""More of a scan would only fall into the same voxels."""
MAX_RANGE_M = 1000.0

_base_from_sensor = lru_cache(maxsize=16)(poses.from_xyz_quat)


@njit("i8[::1](f4[:, ::1])", cache=True)
def _sampled(points: Array) -> Array:
    """In a scattered order, or the first point in each voxel would lie at the same edge of it.

    A missing return is NaN or zero.
    """
    stride = int(0.618034 * len(points))
    while math.gcd(stride, len(points)) > 1:
        stride += 1
    rows = np.empty(min(len(points), MAX_RETURNS), np.int64)
    count = row = 0
    for _ in range(len(points)):
        if count == len(rows):
            break
        row += stride - len(points) * (row + stride >= len(points))
        square = points[row, 0] ** 2 + points[row, 1] ** 2 + points[row, 2] ** 2
        if MIN_RANGE_M**2 < square < MAX_RANGE_M**2:
            rows[count] = row
            count += 1
    return rows[:count]


@njit("f4[:, ::1](f4[:, ::1], f4[::1], f8[:, :, ::1])", cache=True)
def _moved(points: Array, phases: Array, sweep: Pose) -> Array:
    moved = np.zeros_like(points)
    for row in range(len(points)):
        x, y, z = points[row, 0], points[row, 1], points[row, 2]
        if x == y == z == 0:  # Some drivers mark a missing return so.
            continue
        at = (phases[row] + 0.5) * (len(sweep) - 1)
        knot = max(min(int(at), len(sweep) - 2), 0)
        for i in range(3):
            early = sweep[knot, i, 0] * x + sweep[knot, i, 1] * y + sweep[knot, i, 2] * z
            late = sweep[knot + 1, i, 0] * x + sweep[knot + 1, i, 1] * y + sweep[knot + 1, i, 2] * z
            early += sweep[knot, i, 3]
            late += sweep[knot + 1, i, 3]
            moved[row, i] = early + (at - knot) * (late - early)
    return moved


class Returns(NamedTuple):
    """A sample of a scan's points, as they were measured."""

    points: Array
    phases: Array
    base_from_sensor: Pose

    @classmethod
    def of(cls, scan: Scan) -> "Returns":
        points = _floats(scan.points)
        rows = _sampled(points)
        return cls(points.take(rows, axis=0), _phases(scan, rows), _base_from_sensor(scan.mount))

    def take(self, rows: Array) -> "Returns":
        return Returns(self.points.take(rows, axis=0), self.phases[rows], self.base_from_sensor)

    def placed(self, sweep: Pose) -> Array:
        """In the frame that the sweep's poses are in."""
        return np.asarray(_moved(self.points, self.phases, sweep @ self.base_from_sensor))


def deskewed(scan: Scan, sweep: Pose) -> Scan:
    """As if every point had been measured at the stamp, from which the sweep's poses are."""
    if scan.span_s == (0.0, 0.0):
        return scan
    mount = _base_from_sensor(scan.mount)
    points = _moved(
        _floats(scan.points), _phases(scan, slice(None)), poses.invert(mount) @ sweep @ mount
    )
    return replace(scan, points=points, times_s=scan.times_s[:0])


def pose_at(sweep: Pose, phase: float) -> Pose:
    """Beyond its ends the sweep goes on as it does there."""
    at = (phase + 0.5) * (len(sweep) - 1)
    knot = max(min(int(at), len(sweep) - 2), 0)
    step = poses.to_motion(poses.invert(sweep[knot]) @ sweep[knot + 1])
    return np.asarray(sweep[knot] @ poses.from_motion((at - knot) * step))


def _phases(scan: Scan, rows: Array | slice) -> Array:
    first_s, last_s = scan.span_s
    if first_s == last_s:
        return np.zeros(len(scan.points), np.float32)[rows]
    return np.asarray((scan.times_s[rows] - first_s) / (last_s - first_s) - 0.5, np.float32)


def _floats(points: Array) -> Array:
    return np.require(points, np.float32, ["C", "A", "W"])
