"""Removes from a keyframe the features that are fixed in the image.

A keyframe that was taken before the mask was learnt still has them, as does a map that was made
with no mask. They would match in any other such keyframe, and place it at the same spot.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from catslam_ros.appearance import repeats
from catslam_ros.appearance.features import PATCH_PX
from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Features, Keyframe, Landmarks
from catslam_ros.verification.keyframe_cache import Fetch

STEPS = (-4, -2, -1, 1, 2, 4, 8, 16)
"""The keyframes to compare with, in order of preference. Over a few the world has moved more, but a
later one may have been masked already, and would show nothing fixed."""
MIN_FIXED = 15
"""Fewer cannot pass for a closure, and the far end of a road has as many."""
MAX_FIXED_SHARE = 0.8
"""If more stays put, the robot was parked."""
PARKED_M, PARKED_RAD = 0.02, 0.01


class FixedFeatureFilter:
    """A source of keyframes that lack what a neighbouring keyframe shows at the same pixels."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._filtered: WeakKeyDictionary[Keyframe, Keyframe] = WeakKeyDictionary()
        self._tried: WeakKeyDictionary[Keyframe, set[int]] = WeakKeyDictionary()

    def get(self, index: int) -> Keyframe | None:
        keyframe = self._fetch(index)
        if keyframe is None or len(keyframe.features) < MIN_FIXED or not keyframe.rig:
            return keyframe
        if keyframe in self._filtered:
            return self._filtered[keyframe]
        tried = self._tried.setdefault(keyframe, set())
        for step in STEPS:
            if step not in tried and (other := self._fetch(index + step)):
                tried.add(step)
                if filtered := _without_fixed(keyframe, other):
                    self._filtered[keyframe] = filtered
                    return filtered
        return keyframe


def _without_fixed(keyframe: Keyframe, other: Keyframe) -> Keyframe | None:
    """None if the other keyframe cannot tell."""
    ours, theirs = keyframe.features, other.features
    if len(theirs) < MIN_FIXED or (other.session, other.rig) != (keyframe.session, keyframe.rig):
        return None
    step = poses.invert(keyframe.odom_from_base) @ other.odom_from_base
    is_parked = poses.distance_m(step) < PARKED_M and poses.angle_rad(step) < PARKED_RAD
    if is_parked and keyframe.motion == "metric":
        return None
    here, there = repeats.places(ours, keyframe.rig), repeats.places(theirs, keyframe.rig)
    fixed = _fixed(here, ours.descriptors, there, theirs.descriptors)
    if fixed.mean() > MAX_FIXED_SHARE:
        return None
    if fixed.any():
        ours = Features(ours.pixels[~fixed], ours.cameras[~fixed], ours.descriptors[~fixed])
    landmarks = _landmarks(keyframe.landmarks, other.landmarks)
    return replace(keyframe, features=ours, landmarks=landmarks)


def _landmarks(ours: Landmarks | None, theirs: Landmarks | None) -> Landmarks | None:
    if ours is None or theirs is None:
        return ours
    fixed = _fixed(_bearings(ours), ours.descriptors, _bearings(theirs), theirs.descriptors)
    return replace(ours, points=ours.points[~fixed], descriptors=ours.descriptors[~fixed])


def _bearings(landmarks: Landmarks) -> Array:
    """Scaled so that their distances are in pixels."""
    rays = landmarks.points - landmarks.camera_centres[0]
    return np.asarray(rays / np.linalg.norm(rays, axis=1, keepdims=True) / landmarks.pixel_rad)


def _fixed(places: Array, descriptors: Array, other_places: Array, others: Array) -> Array:
    """Which features stay put, or lie within the patch of one that does."""
    still = places[repeats.repeated(places, descriptors, other_places, others)]
    if len(still) < MIN_FIXED:
        return np.zeros(len(places), bool)
    # A feature is not found in every image, so its neighbours stand witness for it.
    return np.asarray(KDTree(still).query(places)[0] < PATCH_PX / 2)
