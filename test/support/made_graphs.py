"""Laps of a square with noisy odometry, and true and false closures on them."""

import numpy as np

from catslam_ros.config import OdometryConfig
from catslam_ros.geometry.poses import (
    from_motion,
    from_planar,
    invert,
)
from catslam_ros.odometry.wheels import step_covariance
from support.factories import make_closure

SIGMAS = np.array([0.05, 0.05, 0.05, 0.005, 0.005, 0.005])
LAP = 160


def chained(steps):
    poses = [np.eye(4)]
    for step in steps:
        poses.append(poses[-1] @ step)
    return np.array(poses)


def square(count, seed=0, noise=1.0, slip_and_bias=None, veer_deg_per_m=0.0):
    """Truth and planar odometry for laps of a square with 20 m sides."""
    rng = np.random.default_rng(seed)
    steps = [from_planar(0.5, 0, np.pi / 8 * (i % 40 >= 36)) for i in range(count - 1)]
    felt = []
    for i, step in enumerate(steps):
        sigmas = np.sqrt(step_covariance(step, OdometryConfig()).diagonal()) * [1, 1, 0, 0, 0, 1]
        error = rng.normal(size=6) * sigmas * noise
        error[5] += np.radians(veer_deg_per_m) * 0.5
        felt.append(step @ from_motion(error) @ (slip_and_bias or {}).get(i, np.eye(4)))
    return chained(steps), chained(felt)


def seen(truth, pairs, sigmas=SIGMAS, seed=0):
    rng = np.random.default_rng(seed + 100)
    closures = {}
    for query, match in pairs:
        pose = invert(truth[match]) @ truth[query] @ from_motion(rng.normal(size=6) * sigmas)
        closures[query] = make_closure(query, match, pose, np.diag(sigmas**2))
    return closures


def revisits(truth, queries, seed=0):
    return seen(truth, [(query, query % LAP) for query in queries], seed=seed)


def look_alikes(queries, back):
    """Closures that agree with one another, as along two corridors, `back` keyframes apart."""
    nowhere = np.tile(np.eye(4), (max(queries) + 1, 1, 1))
    return seen(nowhere, [(query, query - back) for query in queries])
