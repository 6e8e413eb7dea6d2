"""Visual odometry fed with bare arrays, beside optional wheels."""

import numpy as np
from scipy.stats import chi2

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.depth import DepthCamera
from catslam_ros.odometry.visual.source import VisualOdometry
from catslam_ros.odometry.wheels import ExternalOdometry
from catslam_ros.records.events import DepthFrame, OdometrySample, Sensors, StereoFrame

MOTION_CAPTURE_SIGMAS = 0.0007, 0.0017
"""Of a pose in TUM's truth, in metres and radians. Its own jitter from frame to frame is larger."""


class Tracked:
    def __init__(self, camera, **options):
        self._has_depth = isinstance(camera, DepthCamera)
        self._odometry = VisualOdometry(Config(), Sensors((), camera), **options)
        self._wheels = ExternalOdometry(Config())

    def update(self, stamp_ns, left, second, wheels=None, lag_ns=0):
        if wheels is not None:
            values = poses.to_xyz_quat(wheels) if np.isfinite(wheels).all() else [np.nan] * 7
            self._wheels.add(OdometrySample(stamp_ns, tuple(values)))
        if self._has_depth:
            frame = DepthFrame(stamp_ns, left, second, lag_ns)
        else:
            frame = StereoFrame(stamp_ns, left, second)
        return self._odometry.add(frame, self._wheels.add(frame))


def share_within(found, true, covariances, truth_sigmas=(0.0, 0.0)):
    """Of some relative poses, in their 95% ellipsoids. The sigmas are of one true pose."""
    errors = poses.to_motion(poses.invert(found) @ true)
    noise = 2 * np.diag(np.repeat(truth_sigmas, 3)) ** 2
    squares = (errors * np.linalg.solve(covariances + noise, errors[..., None])[..., 0]).sum(axis=1)
    return np.mean(squares < chi2.ppf(0.95, 6))
