"""Planes, and the superpixels into which colour divides them (section 8.1)."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from catslam_ros.arrays import Array
from catslam_ros.mapping.labels.voxels import Surface, Voxels, cells

LINKS = 6
MAX_ROUGHNESS_M, MAX_OFFSET_M, MIN_COSINE = 0.04, 0.04, np.cos(np.radians(12))
MIN_PLANE_VOXELS = 10
MAX_COLOUR_STEP = 0.12
SUPERPIXEL_M = 1.0


def components(voxels: Voxels, linked: Array) -> Array:
    """`linked` says which of its first few neighbours each voxel is joined to."""
    rows, ranks = np.nonzero(linked)
    ends = rows, voxels.neighbours[rows, ranks]
    graph = coo_matrix((np.ones(len(rows), bool), ends), (len(linked),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def planes(voxels: Voxels, surface: Surface) -> Array:
    """Each voxel's plane, numbered from 1, or 0 if it is on none."""
    near, normals = voxels.neighbours[:, :LINKS], surface.normals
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
    near, tiles = voxels.neighbours[:, :LINKS], cells(voxels.centres, SUPERPIXEL_M)
    linked = (plane_of[near] == plane_of[:, None]) & (tiles[near] == tiles[:, None])
    for channel in colours.T:
        linked &= ~(np.abs(channel[near] - channel[:, None]) > MAX_COLOUR_STEP)
    return components(voxels, linked)
