"""The odometry edge from each keyframe to the next, with its covariance."""

import logging

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.config import Config
from catslam_ros.drift.kernels import VEER_RAD_PER_M
from catslam_ros.geometry.edge import is_positive_definite
from catslam_ros.geometry.poses import distance_m, from_planar, invert
from catslam_ros.odometry.wheels import step_covariance
from catslam_ros.records.keyframes import Keyframe, KeyframeSummary, OdometryEdge

log = logging.getLogger(__name__)

# A measured variance is at least this share of the noise model's, and is raised by 0.1 mm or mrad.
FLOOR_SHARE = 0.01
MIN_VARIANCE = 1e-8
# Caps on the sigmas. Larger ones change nothing, and make the system ill-conditioned.
MAX_DOUBT_RAD = 1.0
MAX_DOUBT_M = 100.0


class OdometryFactors:
    """Makes the edges between consecutive keyframes. `previous` may be a saved map's last."""

    def __init__(self, config: Config, previous: Keyframe | KeyframeSummary | None) -> None:
        self.previous = previous
        self._config = config
        self._pace_m = config.keyframes.spacing_m

    def step_to(self, keyframe: Keyframe) -> OdometryEdge | None:
        """From the keyframe before, kept or not. None if no odometry in metres relates the two."""
        previous = self.previous
        self.previous = keyframe
        if previous is None or previous.session != keyframe.session:
            return None
        if not previous.motion == keyframe.motion == "metric":
            return None
        step = invert(previous.odom_from_base) @ keyframe.odom_from_base
        covariance = step_covariance(step, self._config.odometry)
        if missed := keyframe.index - previous.index - 1:
            unseen_m = max(missed * self._pace_m + keyframe.unseen_m, distance_m(step))
        else:
            covariance = _measured(keyframe, covariance)
            unseen_m = keyframe.unseen_m
            self._pace_m = max(distance_m(step), self._config.keyframes.spacing_m)
        if keyframe.mending:
            covariance[5, 5] += keyframe.mending.heading_variance
        if unseen_m:
            covariance = covariance + self._detour(unseen_m, covariance)
        return OdometryEdge(previous.index, step, covariance)

    def _detour(self, path_m: float, direct: Array) -> Array:
        """The covariance added by a drive of which only the length and the end are known."""
        walk = step_covariance(from_planar(path_m, 0, 0), self._config.odometry)
        heading = min(walk[5, 5] + (VEER_RAD_PER_M * path_m) ** 2, MAX_DOUBT_RAD**2)
        position = min(walk[0, 0] + heading * path_m**2 / 4, MAX_DOUBT_M**2)
        freedom = direct[3, 3] / direct[5, 5]
        return np.diag(np.outer([position, heading], [1, 1, 1]).ravel()) * (
            [1, 1, freedom, freedom, freedom, 1]
        )


def _measured(keyframe: Keyframe, modelled: Array) -> Array:
    covariance = keyframe.motion_covariance
    if covariance is None:
        return modelled
    if not is_positive_definite(covariance):
        log.warning("keyframe %d has no valid covariance; using the noise model", keyframe.index)
        return modelled
    floor = FLOOR_SHARE * modelled.diagonal()[[0, 0, 0, 5, 5, 5]]
    return covariance + np.diag(np.maximum(floor - covariance.diagonal(), 0) + MIN_VARIANCE)
