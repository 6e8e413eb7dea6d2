"""How much of two views agrees, and whether the rest contradicts it.

A geometric test passes on twenty corners, which a repeated façade or a screen can supply. A revisit
matches nearly as well as the view a step before it does, and all over the image.
"""

import numpy as np

from catslam_ros.appearance import hamming
from catslam_ros.arrays import Array
from catslam_ros.records.closures import FULL_VIEW_NATS
from catslam_ros.records.keyframes import Features, Keyframe
from catslam_ros.verification.keyframe_cache import Fetch, walk

FULL_SHARE = 0.3
"""Of the distinct matches between consecutive keyframes. A real façade's twin has about 0.05."""
MIN_USUAL = 100
"""Where consecutive keyframes share fewer, a handful of matches still says little."""
MIN_SPREAD = 0.3
"""The area that the matches cover, over that of all the features."""
CONFINED_SHARES = 0.0, 0.4, 0.75, 1.5
"""Matches in one part count for nothing from the second of these, and against from the third."""
LEAST_NATS_BY_WORDS = 0.06
"""With no patches to measure a lead, only its length tells a faint revisit from a look-alike."""


def view_nats(query: Keyframe, match: Keyframe, fetch: Fetch) -> float:
    """The evidence of one view that passed a geometric test."""
    ours = query.features
    if not (len(ours) and len(match.features)):  # Another sensor passed it.
        return FULL_VIEW_NATS
    matched, _ = hamming.match(ours.descriptors, match.features.descriptors, hamming.DISTINCT_RATIO)
    usual = query.overlap
    if usual is None and (before := next(walk(query, -1, 1, fetch), None)):
        usual = hamming.count_distinct(ours.descriptors, before.features.descriptors)
    share = len(matched) / max(usual or 0, MIN_USUAL)
    least = 0.0 if query.patches and match.patches else LEAST_NATS_BY_WORDS
    if _area(ours, matched) < MIN_SPREAD * _area(ours, np.arange(len(ours))):
        # The better that one part matches, the less excuse the rest has for not matching.
        return float(np.interp(share, CONFINED_SHARES, [least, 0.0, 0.0, -FULL_VIEW_NATS]))
    return max(FULL_VIEW_NATS * min(share / FULL_SHARE, 1.0), least)


def _area(features: Features, rows: Array) -> float:
    """Of the boxes that hold most of these features, one in each camera, in square pixels."""
    area = 0.0
    for camera in np.unique(features.cameras[rows]):
        pixels = np.sort(features.pixels[rows[features.cameras[rows] == camera]], axis=0)
        strays = round(0.05 * len(pixels))
        area += float((pixels[-1 - strays] - pixels[strays]).prod())
    return area
