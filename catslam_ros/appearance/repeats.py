"""Finds the features that two images show at the same pixels."""

import numpy as np
from scipy.spatial import KDTree

from catslam_ros.appearance.features import working_scale
from catslam_ros.arrays import Array
from catslam_ros.geometry.camera import Rig
from catslam_ros.records.keyframes import Features

STILL_PX = 1.0
MAX_DIFFERENT_BITS = 40
_CAMERAS_APART_PX = 1e5


def places(features: Features, rig: Rig) -> Array:
    """Pixels at the size at which they were found, with a third axis to keep cameras apart."""
    scales = np.array([working_scale(camera.width, camera.height) for camera in rig])
    pixels = features.pixels * scales[features.cameras, None]
    return np.column_stack([pixels, _CAMERAS_APART_PX * features.cameras.astype(float)])


def repeated(ours: Array, descriptors: Array, theirs: Array, their_descriptors: Array) -> Array:
    """Which of our features they have too. `ours` and `theirs` are places, in pixels."""
    first, second = (KDTree(points, balanced_tree=False) for points in (ours, theirs))
    close = first.sparse_distance_matrix(second, STILL_PX, output_type="ndarray")
    bits = np.unpackbits(descriptors[close["i"]] ^ their_descriptors[close["j"]], axis=1)
    found = np.zeros(len(ours), bool)
    found[close["i"][bits.sum(axis=1) <= MAX_DIFFERENT_BITS]] = True
    return found
