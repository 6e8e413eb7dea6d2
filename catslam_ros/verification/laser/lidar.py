"""Aligns two keyframes' lidar scans in six axes, from a guess in the plane."""

import math
from typing import NamedTuple

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.lidar.icp import align
from catslam_ros.geometry.lidar.scans import LidarScan
from catslam_ros.geometry.planar import se2
from catslam_ros.geometry.planar.icp import Fit
from catslam_ros.geometry.planar.se2 import Pose2

REACH_VOXELS = 2.0
CONSTRAINT_FACTOR = 2.0
"""Each point of a lidar that resists a motion is worth so many of a planar laser's."""
WARP_VOXELS, WARP_RAD = 0.08, math.radians(0.15)
"""The error from a cloud's own distortion, which no number of points averages away."""


class LidarFit(NamedTuple):
    """Where one scan fits another."""

    from_above: Fit
    overlap: float
    conflict: float
    """These two are shares of the upright points, since level ground fits anywhere."""
    pose: Pose
    covariance: Array


def fit_scans(fixed: LidarScan, scan: LidarScan, guess: Pose2) -> LidarFit:
    """The guess is between the two scans as they are once levelled."""
    voxel_m = fixed.planes.voxel_m
    start = poses.invert(fixed.level_from_base) @ poses.from_planar(*guess) @ scan.level_from_base
    fit = align(fixed.planes, scan.probes, start, REACH_VOXELS * voxel_m)
    flat = se2.of(fixed.level_from_base @ fit.pose @ poses.invert(scan.level_from_base))
    inliers = int(fit.is_inlier[scan.is_upright].sum())
    constraint = CONSTRAINT_FACTOR * fit.constraint * (not fit.is_degenerate)
    warp = np.diag(np.repeat([WARP_VOXELS * voxel_m, WARP_RAD], 3) ** 2)
    return LidarFit(
        Fit(flat, 0.0, inliers, fit.support, constraint, np.zeros((3, 3))),
        inliers / len(scan),
        sum(fixed.conflicts(scan, fit.pose)) / 2,
        fit.pose,
        (fit.covariance + fit.covariance.T) / 2 + warp,
    )
