"""Exact or noisy rays toward known points."""

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.verification.visual.bundle import NOISE_PX, Bundle
from catslam_ros.verification.visual.rays import Rays

PIXEL_RAD = 1 / 400
EYE = np.array([0.3, 0.1, 1.2])
NEIGHBOUR = poses.from_planar(0.3, 1.0, 0.1)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def rays_to(points, anchor_from_view, rng=None):
    directions = unit(poses.transform(poses.invert(anchor_from_view), points) - EYE)
    if rng:
        directions = unit(rng.normal(directions, NOISE_PX * PIXEL_RAD))
    return Rays(np.tile(EYE, (len(points), 1)), directions, PIXEL_RAD)


def triangulated(points, rng=None, sigma=1e-4):
    """A bundle with one neighbour, whose prior is wrong by as much as it claims."""
    bundle = Bundle(rays_to(points, np.eye(4)))
    prior = NEIGHBOUR @ poses.from_motion(rng.normal(0, sigma, 6)) if rng else NEIGHBOUR
    view = bundle.add_view(prior, sigma**2 * np.eye(6))
    bundle.add_observations(view, np.arange(len(points)), rays_to(points, NEIGHBOUR, rng))
    bundle.adjust((100.0, 30.0, 10.0, 5.0, 3.0))
    return bundle
