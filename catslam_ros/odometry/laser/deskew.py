"""Moves each return to where it would have been measured at the scan's stamp.

A sweep is the base's path while a scan was taken: rows of x, y and yaw at even times, relative to
its pose at the stamp.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.planar.scans import PlanarScan, oriented
from catslam_ros.runtime.kernels import njit

PRIOR_RAD2 = 0.01
"""The stated order of the beams is believed as much as one sweep that turned by 0.1 rad."""
_NO_SWEEP = np.zeros((2, 3))


@lru_cache(maxsize=16)
def _base_from_laser(mount: tuple[float, ...]) -> Array:
    """2x3, from x, y and 1. It mirrors if the laser is upside down."""
    return np.ascontiguousarray(poses.from_xyz_quat(mount)[:2, [0, 1, 3]])


@njit("f8[:, ::1](f4[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1])", cache=True)
def _returns(points: Array, mount: Array, phases: Array, sweep: Array) -> Array:
    """Rows of x, y and phase in the base's frame. With no phases, nothing is deskewed."""
    returns = np.zeros((len(points), 3))
    for row in range(len(points)):
        x = mount[0, 0] * points[row, 0] + mount[0, 1] * points[row, 1] + mount[0, 2]
        y = mount[1, 0] * points[row, 0] + mount[1, 1] * points[row, 1] + mount[1, 2]
        if len(phases):
            at = phases[row] * (len(sweep) - 1)
            knot = min(int(at), len(sweep) - 2)
            early, late, share = sweep[knot], sweep[knot + 1], at - knot
            yaw = early[2] + share * (late[2] - early[2])
            cos, sin = math.cos(yaw), math.sin(yaw)
            x, y = cos * x - sin * y, sin * x + cos * y
            x += early[0] + share * (late[0] - early[0])
            y += early[1] + share * (late[1] - early[1])
            returns[row, 2] = phases[row]
        returns[row, 0], returns[row, 1] = x, y
    return returns


class Deskewer:
    """The deskewing of one laser. It learns the true order of the beams from how turns bend them.

    Some drivers reverse the beams and not their times, and some simulators cast all at once.
    """

    def __init__(self) -> None:
        self._order = 1
        """1 as stated, -1 reversed, or 0 all at once."""
        self._bend_by_turn = self._turn_squared = PRIOR_RAD2

    def view(self, scan: Scan, sweep: Array | None) -> PlanarScan:
        mount = _base_from_laser(scan.mount)
        origin = mount[0, 2], mount[1, 2]
        return PlanarScan(oriented(self._returns(scan, sweep), *origin), origin)

    def corrected_sweep(self, sweep: Array, skew_rad: float) -> Array:
        """With the turn that ICP found on top of it."""
        return self._as_felt(sweep) + np.outer(np.linspace(0, 1, len(sweep)), [0, 0, skew_rad])

    def deskewed(self, scan: Scan, sweep: Array) -> Scan:
        mount = _base_from_laser(scan.mount)
        returns = _returns(_floats(scan), mount, self._phases(scan), sweep)
        points = np.zeros(scan.points.shape, np.float32)
        points[:, :2] = (returns[:, :2] - mount[:, 2]) @ np.linalg.inv(mount[:, :2]).T
        points[~scan.points.any(axis=1)] = 0  # Some drivers mark a missing return so.
        return replace(scan, points=points, times_s=scan.times_s[:0])

    def learn(self, sweep: Array, skew_rad: float) -> None:
        turn_rad = sweep[-1, 2] - sweep[0, 2]
        bend_rad = (abs(self._order) * turn_rad + skew_rad) * (self._order or 1)
        self._bend_by_turn += bend_rad * turn_rad
        self._turn_squared += turn_rad**2
        self._order = min(max(round(self._bend_by_turn / self._turn_squared), -1), 1)

    def _returns(self, scan: Scan, sweep: Array | None) -> Array:
        mount = _base_from_laser(scan.mount)
        if sweep is None:
            return np.asarray(_returns(_floats(scan), mount, _NO_SWEEP[0, :0], _NO_SWEEP))
        return np.asarray(_returns(_floats(scan), mount, self._phases(scan), self._as_felt(sweep)))

    def _as_felt(self, sweep: Array) -> Array:
        return sweep * abs(self._order)

    def _phases(self, scan: Scan) -> Array:
        first_s, last_s = scan.span_s
        phases = (scan.times_s.astype(float) - first_s) / (last_s - first_s)
        return np.asarray(1 - phases if self._order < 0 else phases)


def _floats(scan: Scan) -> Array:
    points = scan.points
    is_fit = points.dtype == np.float32 and points.flags.carray
    return points if is_fit else np.array(points, np.float32, order="C")
