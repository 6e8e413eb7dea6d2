"""Landmarks that need no images."""

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.landmarks.observations import Observations


def covariances(rng, count, sigma_m):
    roots = sigma_m * (np.eye(3) + rng.normal(0, 0.3, (count, 3, 3)))
    return roots @ roots.swapaxes(1, 2)


def scattered(rng, count, sigma_m=0.01):
    looks = rng.exponential(32, (count, 128)).astype(np.float32)
    return Observations(rng.uniform(-3, 3, (count, 3)), covariances(rng, count, sigma_m), looks)


def seen_from(rng, world, map_from_base, rows, look_sigma=7):
    """Some of the `world`, with the noise that it claims."""
    spreads = world.covariances[rows]
    noise = (np.linalg.cholesky(spreads) @ rng.standard_normal((len(spreads), 3, 1)))[:, :, 0]
    points = poses.transform(poses.invert(map_from_base), world.points[rows]) + noise
    looks = rng.normal(world.descriptors[rows], look_sigma).astype(np.float32)
    return Observations(points, spreads, looks)
