"""Made-up patch features: each place has tokens, and a visit sees them through noise."""

from dataclasses import replace

import numpy as np

from catslam_ros.appearance.patches import SUMMARY_SIZE, TOKEN_WIDTH
from catslam_ros.records.keyframes import Patches

GRID = 8, 12
COUNT = GRID[0] * GRID[1]


def patches(place, visit=0, light=0):
    """Two visits in the same `light` have the same brightness."""
    own, noise = np.random.default_rng([0, place]), np.random.default_rng([1, place, visit])
    tokens, summary = (
        (own.normal(0, 20, size) + noise.normal(0, 12, size)).astype(np.int8)
        for size in ((COUNT, TOKEN_WIDTH), SUMMARY_SIZE)
    )
    brightness = np.random.default_rng([2, place, light]).integers(0, 256, COUNT, np.uint8)
    return Patches((GRID,), tokens, brightness, summary)


def with_patches(keyframes, places):
    """A keyframe whose place is None gets no patches."""
    return [
        replace(keyframe, patches=None if place is None else patches(place, keyframe.index))
        for keyframe, place in zip(keyframes, places, strict=True)
    ]
