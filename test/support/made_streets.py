"""A made-up street, whose grass and paving differ only in colour, and a model learnt from one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from catslam_ros.geometry.clouds import Cloud
from catslam_ros.mapping.colouring import opaque
from catslam_ros.mapping.labels.model import BUILT_IN, labels_of

GRASS, PAVED, WALL, FOLIAGE = 1, 2, 3, 4
CLASSES = tuple(replace(BUILT_IN["paper"][n], ids=(i,)) for i, n in enumerate((0, 1, 4, 5), 1))


def street(seed):
    rng, count = np.random.default_rng(seed), 1500
    parts = [
        ((0, -4, 0), (8, 0, 0.01), (60, 150, 50)),
        ((0, 0, 0), (8, 4, 0.01), (110, 110, 120)),
        ((0, 4, 0), (8, 4.01, 3), (200, 180, 150)),
        ((3, -3, 0.4), (5, -1.5, 1.5), (30, 110, 40)),
    ]
    points = np.vstack([rng.uniform(low, high, (count, 3)) for low, high, _ in parts])
    rgb = np.repeat([part[2] for part in parts], count, 0) + rng.integers(-5, 6, points.shape)
    ids = np.repeat([GRASS, PAVED, WALL, FOLIAGE], count)
    reflectance = rng.uniform(0.2, 0.4, len(ids)).astype(np.float32)
    return Cloud(points, reflectance, colours=opaque(rgb)), labels_of(ids, CLASSES)


@cache
def street_model():
    pytest.importorskip("sklearn")
    from catslam_ros.mapping.labels.training import train

    return train([street(0)], CLASSES)
