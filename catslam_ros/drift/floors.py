"""Whether a path ends on another floor, by more height than its odometry can have got wrong.

A random walk in tilt soon admits any height. Gravity bounds an IMU's tilt, but odometry does not
say whether it has one, and an IMU that is mounted 1° askew still climbs 3 m in 170. So the bound is
read from the path. Errors do not cancel the terrain, so odometry that drifts in height shows it on
level ground too. What it gains much more steeply, in a lift or on a ramp, is real.
"""

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.drift.kernels import DISTANCE_BIAS
from catslam_ros.drift.network import Path
from catslam_ros.geometry.poses import invert
from catslam_ros.odometry.planarity import TERRAIN, is_level

STOREY_M = 1.0
"""A reported change of height is believed, even though the view breaks in every lift."""
SIGMAS = 2.0
OUTLIER_RATIO = 5.0
"""Noise seldom exceeds its median by this factor."""
MIN_RAMP_GRADE = 0.02
MIN_RAMP_M = 2.0
"""The steps into and out of a lift are steep too, but shorter than this together."""
MAX_TIP_RAD = 0.2
FIT_ROUNDS = 10


def climb_m(path: Path, tilt_error_rad: float = 0.0) -> float:
    """How far a path's end lies above its start, if that is surely another floor, and else 0.

    `tilt_error_rad` is how far a closure shows the tilt to have drifted along it.
    """
    if not (path.is_odometry.any() and path.poses[:, 2, [0, 1, 3]].any()):
        return 0.0
    poses = _poses_along(path)
    steps = -np.diff(poses[:, :3, 3], axis=0, prepend=0)
    lengths_m = np.hypot(steps[:, 0], steps[:, 1]) + 1e-9
    # A stretch is a run of odometry, or one closure.
    stretches = np.r_[0, np.cumsum(~(path.is_odometry[1:] & path.is_odometry[:-1]))]
    # The robot's axle lies on the ground too, which gives the slope across a straight stretch.
    on_ground = np.stack([steps, poses[:, :3, 1] * lengths_m[:, None] / 2], axis=1)
    gradients, tips_rad = _ground(path, on_ground, stretches)
    rises_m = steps[:, 2] - np.sum(steps[:, :2] * gradients[stretches], axis=1)

    grades = np.abs(rises_m) / lengths_m
    order = np.argsort(grades)
    usual = grades[order[np.searchsorted(lengths_m[order].cumsum(), lengths_m.sum() / 2)]]
    is_steep = grades > MIN_RAMP_GRADE + OUTLIER_RATIO * usual + tilt_error_rad
    ramps_m = lengths_m[is_steep & path.is_odometry].sum()
    spans_m = np.hypot(*(np.bincount(stretches, steps[:, axis]) for axis in (0, 1)))
    doubts_m = [
        np.ptp(np.r_[0, np.cumsum(rises_m * ~is_steep)]),  # What seems level may slope or drift.
        usual * ramps_m,
        DISTANCE_BIAS * np.abs(rises_m[is_steep]).sum(),
        np.sqrt(path.covariances[is_steep, 2, 2].sum()),
        np.sqrt(TERRAIN[3, 3]) * lengths_m[_misses_slopes(path, stretches)].sum(),
        (ramps_m > MIN_RAMP_M) * tips_rad @ spans_m,  # A tipped stretch may be more of a ramp.
    ]
    total_m = float(rises_m[is_steep].sum())
    return total_m if abs(total_m) > STOREY_M + SIGMAS * np.linalg.norm(doubts_m) else 0.0


def _poses_along(path: Path) -> Pose:
    """The far pose of each edge, in the frame of the path's end."""
    end_from_pose = np.where(path.forwards[:, None, None], invert(path.poses), path.poses)
    for shift in 2 ** np.arange((len(end_from_pose) - 1).bit_length()):  # A prefix product.
        end_from_pose[shift:] = end_from_pose[:-shift] @ end_from_pose[shift:]
    return end_from_pose


def _ground(path: Path, on_ground: Array, stretches: Array) -> tuple[Array, Array]:
    """For each stretch, the gradient of level ground, and how far noise may have tipped it.

    Where a closure joins two stretches, the noise in one reading of tilt tips all that follows.
    So each stretch has a plane of its own, unless that is tipped by more than noise can explain.
    """
    shared = _gradients(on_ground, np.zeros_like(stretches), np.zeros(2))
    own = _gradients(on_ground, stretches, shared[0])
    jitter_rad = np.median(np.linalg.norm(path.poses[path.is_odometry, 2, :2], axis=1))
    closure_rad = np.sqrt(path.covariances[~path.is_odometry, 3, 3].max(initial=0))
    limit_rad = min(OUTLIER_RATIO * np.hypot(jitter_rad, closure_rad), MAX_TIP_RAD)
    tips_rad = np.linalg.norm(own - shared, axis=1)
    return np.where(tips_rad[:, None] <= limit_rad, own, shared), np.minimum(tips_rad, limit_rad)


def _gradients(vectors: Array, groups: Array, guess: Array) -> Array:
    """For each group of edges, that of the plane in which most of their vectors lie: an L1 fit."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    gradients = np.tile(guess[:, None], (len(starts), 1, 1))
    for _ in range(FIT_ROUNDS):
        misses_m = np.abs(vectors[..., 2:] - vectors[..., :2] @ gradients[groups])
        weighted = vectors[..., :2] / (misses_m + 1e-4)
        sums = np.add.reduceat(weighted.swapaxes(1, 2) @ vectors, starts)
        # The guess stands for a group that hardly moves, as in a lift.
        gradients = np.linalg.solve(sums[..., :2] + np.eye(2), sums[..., 2:] + guess[:, None])
    return gradients[..., 0]


def _misses_slopes(path: Path, stretches: Array) -> Array:
    """The steps of level odometry, if other stretches report the slopes that it leaves out."""
    votes = np.bincount(stretches, np.where(is_level(path.covariances), 1, -1) * path.is_odometry)
    return np.asarray((votes[stretches] > 0) & (votes.min() < 0))
