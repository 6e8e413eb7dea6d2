"""Puts a saved map's poses on Earth, by the ties that it holds."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.geodesy import Datum
from catslam_ros.geometry.poses import from_motion, from_planar, invert, transform
from catslam_ros.gnss.window import KNOWN_YAW_RAD
from catslam_ros.odometry.planarity import flattened
from catslam_ros.records.keyframes import VERTICAL_FACTOR, KeyframeSummary

OUTLIER_SIGMAS = 3.0
HEADING_RAD, TILT_RAD = 1.0, 0.05
"""Sigmas of the first guess, which holds where the ties lie at one spot or along one line."""


class Placing:
    """The rigid motion that carries one connected part of a map onto its ties."""

    def __init__(self, tied: Sequence[KeyframeSummary]) -> None:
        """Each has a `geo_pose`, and they are in order."""
        geo_poses = [summary.geo_pose for summary in tied if summary.geo_pose]
        surest = int(np.argmin([each.sigma_rad for each in geo_poses]))
        self._datum = Datum(geo_poses[surest].latitude, geo_poses[surest].longitude)
        self._indices = [summary.index for summary in tied]
        rows = np.array(
            [(it.latitude, it.longitude, it.altitude_m, it.sigma_m) for it in geo_poses]
        )
        targets = np.column_stack([self._datum.to_plane(*rows[:, :2].T), rows[:, 2]])
        turn = from_planar(0, 0, geo_poses[surest].heading_rad)
        guess = turn @ invert(flattened(tied[surest].map_from_base))
        points = transform(guess, np.array([summary.map_from_base[:3, 3] for summary in tied]))
        self._pivots = None
        """The ties, if they do not tell the heading. Then only what is near them has a place."""
        if geo_poses[surest].sigma_rad > KNOWN_YAW_RAD:
            self._pivots = KDTree([summary.map_from_base[:3, 3] for summary in tied])
        self._reach_m = OUTLIER_SIGMAS * max(geo_poses[surest].sigma_m, 1.0)
        self._reach_m /= min(geo_poses[surest].sigma_rad, 1.0)
        has_height = np.isfinite(rows[:, 2]) & [not each.is_planar for each in geo_poses]
        weights = np.column_stack([np.ones((len(rows), 2)), has_height / VERTICAL_FACTOR])
        weights /= rows[:, 3:]
        lift_m = np.median((targets - points)[has_height, 2]) if has_height.any() else 0.0
        wanted = np.nan_to_num(targets - [0, 0, lift_m])
        stiffness = np.array([0, 0, 1e-3, 1 / TILT_RAD, 1 / TILT_RAD, 1 / HEADING_RAD])

        def errors(motion: Array) -> Array:
            misfits = weights * (transform(from_motion(motion), points) - wanted)
            return np.r_[misfits.ravel(), stiffness * motion]

        motion = least_squares(errors, np.zeros(6), loss="soft_l1", x_scale="jac").x
        motion = least_squares(errors, motion, loss="cauchy", f_scale=OUTLIER_SIGMAS).x
        self._earth_from_map: Pose = from_motion(motion) @ guess
        self._lifts_m = targets[:, 2] - transform(from_motion(motion), points)[:, 2]

    def places(self, indices: Array, positions: Array) -> Array:
        """Latitude, longitude and altitude of points in the map, each near one of these keyframes.

        The altitude follows the ties along the path, since a planar map has no hills. A point whose
        place is not known has NaN throughout.
        """
        on_earth = transform(self._earth_from_map, positions)
        is_known = np.isfinite(self._lifts_m)
        lifts_m = np.full(len(indices), math.nan)
        if is_known.any():
            lifts_m = np.interp(indices, np.array(self._indices)[is_known], self._lifts_m[is_known])
        places = np.column_stack([self._datum.to_degrees(on_earth), on_earth[:, 2] + lifts_m])
        if self._pivots is not None:
            places[self._pivots.query(positions)[0] > self._reach_m] = math.nan
        return places
