"""The keyframes that verification needs: the newest from memory, and the rest from the map."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from catslam_ros.appearance import repeats
from catslam_ros.appearance.features import PATCH_PX
from catslam_ros.arrays import Array
from catslam_ros.geometry import poses
from catslam_ros.records.keyframes import Features, Keyframe, Landmarks

RECENT, FETCHED = 60, 200

Fetch: TypeAlias = Callable[[int], Keyframe | None]
STEPS = (-4, -2, -1, 1, 2, 4, 8, 16)
"""The keyframes to compare with, in order of preference. Over a few the world has moved more, but a
later one may have been masked already, and would show nothing fixed."""
MIN_FIXED = 15
"""Fewer cannot pass for a closure, and the far end of a road has as many."""
MAX_FIXED_SHARE = 0.8
"""If more stays put, the robot was parked."""
PARKED_M, PARKED_RAD = 0.02, 0.01


class KeyframeCache:
    """A cache of the newest keyframes, and of those last fetched from the map."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = lru_cache(FETCHED)(fetch)
        self._recent: dict[int, Keyframe] = {}

    def add(self, keyframe: Keyframe) -> None:
        self._recent.pop(keyframe.index, None)
        self._recent[keyframe.index] = keyframe
        if len(self._recent) > RECENT:
            del self._recent[next(iter(self._recent))]

    def get(self, index: int) -> Keyframe | None:
        if index < 0 or index > next(reversed(self._recent), index):
            return None
        return self._recent.get(index) or self._fetch(index)


def walk(start: Keyframe, direction: int, most: int, fetch: Fetch) -> Iterator[Keyframe]:
    """The keyframes before (-1) or after (1) this one, for as long as the drive is unbroken."""
    for count in range(1, most + 1):
        other = fetch(start.index + direction * count)
        if other is None or other.session != start.session:
            return
        yield other


class FixedFeatureFilter:
    """Fetches keyframes, less the features that a neighbouring keyframe has at the same pixels.

    A keyframe that was taken before the mask was learnt still has such features, as does a map that
    was made with no mask. They would match in any other such keyframe, and place it at one spot.
    """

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
    here, there = (each.bearings() / each.pixel_rad for each in (ours, theirs))
    fixed = _fixed(here, ours.descriptors, there, theirs.descriptors)
    return replace(ours, points=ours.points[~fixed], descriptors=ours.descriptors[~fixed])


def _fixed(places: Array, descriptors: Array, other_places: Array, others: Array) -> Array:
    """Which features stay put, or lie within the patch of one that does."""
    still = places[repeats.repeated(places, descriptors, other_places, others)]
    if len(still) < MIN_FIXED:
        return np.zeros(len(places), bool)
    # Also drop the features near a fixed one, since a feature is not found in every image.
    return np.asarray(KDTree(still).query(places)[0] < PATCH_PX / 2)
