"""How high things stand above the ground."""

import numpy as np
from scipy.spatial import cKDTree

from catslam_ros.arrays import Array
from catslam_ros.mapping.labels.voxels import cells, greatest, means, nearest

COLUMN_M, COLUMNS_AROUND = 0.75, 32
MAX_SLOPE = 0.15
PIT_M = 0.4
LOW_M, OBSTACLE_M = 0.25, 0.5


def heights(centres: Array) -> tuple[Array, Array]:
    """Each voxel's height above the ground, and features of the columns around it."""
    columns = cells(centres[:, :2], COLUMN_M)
    places, floors_m = means(columns, centres[:, :2]), -greatest(columns, -centres[:, 2])
    distances_m, around = nearest(places, COLUMNS_AROUND)
    # A reflection in a car's paint or a puddle appears to lie beneath the ground.
    usual_m = np.sort(floors_m[around], axis=1)[:, around.shape[1] // 8]
    floors_m = np.where(floors_m < usual_m - PIT_M, usual_m, floors_m)
    ground_m = floors_m
    for _ in range(2):
        ground_m = (ground_m[around] + MAX_SLOPE * distances_m).min(axis=1)
    heights_m = centres[:, 2] - ground_m[columns]

    tops_m = np.clip(greatest(columns, heights_m), 0, 3)
    blocked = tops_m > OBSTACLE_M
    clear_m = np.full(len(places), np.inf)
    if blocked.any():
        clear_m = cKDTree(places[blocked]).query(places)[0]
    context = np.c_[
        tops_m,
        tops_m[around[:, :9]].max(axis=1),
        blocked[around].mean(axis=1),
        np.minimum(clear_m, 4),
    ]
    rise_m = centres[:, 2] - usual_m[columns]
    return heights_m, np.c_[np.clip(heights_m, 0, 3), np.clip(rise_m, -0.1, 0.4), context[columns]]
