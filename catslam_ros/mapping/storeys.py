"""The floors of a map, from where its keyframes lie over one another."""

import numpy as np
from scipy.spatial import KDTree

from catslam_ros.arrays import Array
from catslam_ros.drift.floors import MIN_RAMP_GRADE

STOREY_M = 2.0
OVERLAP_M = 5.0
"""Places this close in x and y, and a storey apart, cannot share a grid. No hill is so steep."""
BLOCK_M = np.array([2.0, 2.0, 0.5])
LEVEL_M = 0.25
MIN_DRIVEN_M = 1.0
"""A floor has so much of the path. A lift's shaft has none."""


def floor_heights(places_m: Array) -> Array:
    """The z of each floor, rising, from the keyframes' x, y and z in the order of the drive."""
    if not len(places_m) or np.ptp(places_m[:, 2]) < STOREY_M:
        return np.zeros(1)
    steps_m = np.hypot(*np.diff(places_m[:, :2], axis=0, prepend=places_m[:1, :2]).T)
    _, firsts, blocks = np.unique(
        places_m // BLOCK_M, axis=0, return_index=True, return_inverse=True
    )
    pairs = KDTree(places_m[firsts, :2]).query_pairs(OVERLAP_M, output_type="ndarray")
    rises_m, ways_m = (
        np.ptp(values[firsts[pairs]], axis=1) for values in (places_m[:, 2], steps_m.cumsum())
    )
    # Odometry that has drifted in height round a long loop also passes over itself.
    if not (rises_m > np.maximum(STOREY_M, MIN_RAMP_GRADE * ways_m)).any():
        return np.zeros(1)
    steps_m[[0, -1]] = MIN_DRIVEN_M  # The robot may have only just arrived.
    is_stacked = np.isin(blocks.ravel(), pairs[rises_m > STOREY_M])
    zs_m = places_m[is_stacked, 2]
    steps_m = steps_m[is_stacked]
    heights_m = []
    while len(zs_m):
        levels = ((zs_m - zs_m.min()) // LEVEL_M).astype(int)
        driven_m = np.convolve(np.bincount(levels, steps_m), np.ones(3))[1:-1]
        if driven_m.max() < MIN_DRIVEN_M:
            break
        is_on = abs(levels - driven_m.argmax()) <= 1
        heights_m.append(np.average(zs_m[is_on], weights=steps_m[is_on]))
        is_other = abs(zs_m - heights_m[-1]) > STOREY_M
        zs_m = zs_m[is_other]
        steps_m = steps_m[is_other]
    return np.sort(heights_m or [0.0])


def floor_bounds(heights_m: Array) -> Array:
    """The z at which each floor begins, and last that at which the highest ends."""
    return np.concatenate([[-np.inf], (heights_m[1:] + heights_m[:-1]) / 2, [np.inf]])


def floor_of(heights_m: Array, z_m: Array | float) -> Array:
    """The number of the nearest floor."""
    return np.asarray(np.searchsorted(floor_bounds(heights_m), z_m) - 1)
