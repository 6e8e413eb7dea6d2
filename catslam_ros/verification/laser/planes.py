"""Point-to-plane ICP, for where small_gicp lacks a robust cost or motion confined to a plane."""

from dataclasses import dataclass

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.verification.laser.surfaces import PLANAR, Neighbourhood, Surface, join

COARSE_TO_FINE = (3.0, 3.0, 2.0, 2.0, 1.0, 1.0)
"""For each step, the multiple of the usual distances within which points are paired."""
MOST_STITCHED = 8
NEWEST_M = 0.15
STITCH_POINTS = 400
MIN_STITCH_OVERLAP = 0.3
MAX_STITCH_SHIFT_M = 0.2
"""Odometry errs in heading far more than in distance, so a longer shift is a slide along a wall."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """Point-to-plane correspondences.

    Rows of the moving points, and the fixed planes nearest to them in the moving frame.
    """

    rows: Array
    normals: Array
    residuals_m: Array


def jacobian(points: Array, normals: Array) -> Array:
    """Of each point's distance along its normal, by a small motion."""
    return np.hstack([normals, np.cross(points, normals)])


def inliers(fixed: Surface, points: Array, fixed_from_moving: Pose) -> Pairs:
    pairs = _pair(fixed, points, fixed_from_moving, fixed.near_m)
    on = np.abs(pairs.residuals_m) < fixed.kind.tolerance_m
    return Pairs(pairs.rows[on], pairs.normals[on], pairs.residuals_m[on])


def converge(fixed: Surface, points: Array, pose: Pose, scales: tuple[float, ...]) -> Pose:
    """Improve `pose`, which is fixed from moving, by one Gauss-Newton step for each scale."""
    axes, motion = fixed.kind.axes, np.zeros(6)
    for scale in scales:
        pairs = _pair(fixed, points, pose, scale * fixed.near_m)
        slopes = jacobian(points[pairs.rows], pairs.normals)[:, axes]
        weighted = slopes.T / (1 + (pairs.residuals_m / (scale * fixed.kind.tolerance_m)) ** 2)
        # Damping keeps the directions that the geometry does not constrain unchanged.
        damped = weighted @ slopes + np.eye(len(axes))
        motion[axes] = -np.linalg.solve(damped, weighted @ pairs.residuals_m)
        pose = pose @ poses.from_motion(motion)
    return pose


def stitch(side: Neighbourhood) -> Neighbourhood:
    """Place a planar laser's clouds by matching each to its neighbour, and drop those that fail.

    A few degrees of odometry's drift would smear distant walls by more than a doorway's depth.
    """
    placed: list[tuple[Pose, Pose, Surface]] = []
    stitched = []
    for by_odometry, whole in side[:MOST_STITCHED]:
        cloud, pose = _newest(whole), by_odometry
        surface = join([(np.eye(4), cloud)], PLANAR, STITCH_POINTS)
        if surface is None:
            continue
        if placed:
            steps = [poses.invert(earlier) @ by_odometry for earlier, _, _ in placed]
            nearest = np.argmin([poses.distance_m(s) + poses.angle_rad(s) for s in steps])
            _, anchor, fixed = placed[nearest]
            start = poses.from_planar(*poses.to_planar(steps[nearest]))
            step = converge(fixed, surface.points, start, COARSE_TO_FINE)
            fitting = len(inliers(fixed, surface.points, step).rows)
            needed = MIN_STITCH_OVERLAP * min(len(surface.points), len(fixed.points))
            if fitting < needed or np.linalg.norm((step - start)[:3, 3]) > MAX_STITCH_SHIFT_M:
                continue
            pose = anchor @ step
        placed.append((by_odometry, pose, surface))
        stitched.append((pose, cloud))
    return stitched


def _newest(cloud: Cloud) -> Cloud:
    """What was seen from about where the last scan was taken."""
    recent = np.linalg.norm(cloud.origins - cloud.origins[0], axis=1) < NEWEST_M
    rows = recent[cloud.origin_rows]
    return Cloud(cloud.points[rows], origins=cloud.origins, origin_rows=cloud.origin_rows[rows])


def _pair(fixed: Surface, points: Array, pose: Pose, within_m: float) -> Pairs:
    moved = poses.transform(pose, points)
    nearest, squares = map(np.array, fixed.tree.batch_nearest_neighbor_search(moved))
    rows = np.flatnonzero(squares < within_m**2)
    normals = fixed.normals[nearest[rows]]
    residuals_m = np.sum(normals * (moved[rows] - fixed.points[nearest[rows]]), axis=1)
    return Pairs(rows, normals @ pose[:3, :3], residuals_m)
