"""The rigid transform between two sets of matched points."""

from collections.abc import Callable

import numpy as np

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry import poses

_BATCH = 16
_MAX_SAMPLES = 512
_MISS_PROBABILITY = 1e-3


def align(a: Array, b: Array, weights: Array | None = None) -> Pose:
    """The `a_from_b` of least weighted squared distance (Horn 1987). Takes stacks of sets too."""
    weights = np.ones(a.shape[:-1]) if weights is None else weights
    shares = (weights / weights.sum(axis=-1, keepdims=True))[..., None]
    centre_a, centre_b = (a * shares).sum(axis=-2), (b * shares).sum(axis=-2)
    spread_a, spread_b = a - centre_a[..., None, :], b - centre_b[..., None, :]
    products = np.swapaxes(spread_b * shares, -1, -2) @ spread_a
    transposed = np.swapaxes(products, -1, -2)
    trace = np.trace(products, axis1=-2, axis2=-1)
    # Horn's N, in the order x, y, z, w. Its greatest eigenvector is the quaternion.
    n = np.empty((*trace.shape, 4, 4))
    n[..., :3, :3] = products + transposed - trace[..., None, None] * np.eye(3)
    n[..., 3, :3] = n[..., :3, 3] = (products - transposed)[..., [1, 2, 0], [2, 0, 1]]
    n[..., 3, 3] = trace
    quaternion = np.linalg.eigh(n)[1][..., -1]
    a_from_b = poses.from_xyz_quat(np.concatenate([centre_a, quaternion], axis=-1))
    a_from_b[..., :3, 3] -= (a_from_b[..., :3, :3] @ centre_b[..., None])[..., 0]
    return a_from_b


def align_robustly(
    a: Array,
    b: Array,
    agree: Callable[[Array], Array],
    rng: np.random.Generator,
    weights: Array | None = None,
) -> tuple[Pose, Array] | None:
    """RANSAC around `align`: the best `a_from_b` and its inlier mask, or None without three.

    `agree` takes `b` as moved by k guesses, k x n x 3, and says which points now match `a`, k x n.
    Only the caller knows the sensor: stereo points are far surer across their ray than along it.
    `weights` favour the points that are known best.
    """
    if len(a) < 3:
        return None
    weights = np.ones(len(a)) if weights is None else weights

    def inliers_of(guesses: Pose) -> Array:
        return agree(b @ np.swapaxes(guesses[:, :3, :3], 1, 2) + guesses[:, None, :3, 3])

    best = np.eye(4)
    inliers = np.zeros(len(a), bool)
    for drawn in range(_BATCH, _MAX_SAMPLES + 1, _BATCH):
        # The three least of these keys are a weighted draw without replacement.
        keys = rng.exponential(size=(_BATCH, len(a))) / weights
        samples = np.argpartition(keys, 2, axis=1)[:, :3]
        guesses = align(a[samples], b[samples])
        masks = inliers_of(guesses)
        winner = masks.sum(axis=1).argmax()
        if masks[winner].sum() > inliers.sum():
            best, inliers = guesses[winner], masks[winner]
        share = min(inliers.mean(), weights[inliers].sum() / weights.sum())
        if (1 - share**3) ** drawn < _MISS_PROBABILITY:
            break
    if inliers.sum() < 3:
        return None
    refitted = align(a[inliers], b[inliers], weights[inliers])
    mask = inliers_of(refitted[None])[0]
    return (refitted, mask) if mask.sum() >= inliers.sum() else (best, inliers)
