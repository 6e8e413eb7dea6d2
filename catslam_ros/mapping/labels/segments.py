"""A cloud's ground, its planes, and their superpixels of one colour (section 8.1)."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from catslam_ros.arrays import Array
from catslam_ros.mapping.labels.voxels import LocalShape, Voxels, cells, greatest, means, nearest

LINKS = 6
MAX_ROUGHNESS_M, MAX_OFFSET_M, MIN_COSINE = 0.04, 0.04, np.cos(np.radians(12))
MIN_PLANE_VOXELS = 10
MAX_COLOUR_STEP = 0.12
SUPERPIXEL_M = 1.0
COLUMN_M, COLUMNS_AROUND = 0.75, 32
MAX_SLOPE = 0.15
PIT_M = 0.4
LOW_M, OBSTACLE_M = 0.25, 0.5


def components(voxels: Voxels, linked: Array) -> Array:
    """`linked` says which of its first few neighbours each voxel is joined to."""
    rows, ranks = np.nonzero(linked)
    ends = rows, voxels.neighbours[rows, ranks]
    graph = coo_matrix((np.ones(len(rows), bool), ends), (len(linked),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def planes(voxels: Voxels, surface: LocalShape) -> Array:
    """Each voxel's plane, numbered from 1, or 0 if it is on none."""
    near = voxels.neighbours[:, :LINKS]
    normals = surface.normals
    flat = surface.spreads_m[:, 0] < MAX_ROUGHNESS_M
    cosines = np.einsum("ij,ikj->ik", normals, normals[near])
    offsets_m = np.einsum("ij,ikj->ik", normals, voxels.centres[near] - voxels.centres[:, None])
    agree = (np.abs(cosines) > MIN_COSINE) & (np.abs(offsets_m) < MAX_OFFSET_M)
    parts = components(voxels, flat[:, None] & flat[near] & agree)
    return np.where(np.bincount(parts)[parts] >= MIN_PLANE_VOXELS, parts + 1, 0)


def superpixels(voxels: Voxels, plane_of: Array, colours: Array) -> Array:
    """Small connected patches of one plane and one colour, which is NaN where unseen.

    A map keeps its points' colours but not its images, so these are grown over the points.
    """
    near = voxels.neighbours[:, :LINKS]
    tiles = cells(voxels.centres, SUPERPIXEL_M)
    linked = (plane_of[near] == plane_of[:, None]) & (tiles[near] == tiles[:, None])
    for channel in colours.T:
        linked &= ~(np.abs(channel[near] - channel[:, None]) > MAX_COLOUR_STEP)
    return components(voxels, linked)


def heights(centres: Array) -> tuple[Array, Array]:
    """Each voxel's height above the ground, and features of the columns around it."""
    columns = cells(centres[:, :2], COLUMN_M)
    places = means(columns, centres[:, :2])
    floors_m = -greatest(columns, -centres[:, 2])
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
