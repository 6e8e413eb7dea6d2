"""Detects a blinded camera, and breaks in the view, from consecutive keyframes."""

import math
from collections import deque
from statistics import median

import cv2
import numpy as np

from catslam_ros.records.keyframes import Keyframe

# A keyframe is featureless below both this many words and this share of the usual number.
MIN_WORDS = 50
FEATURELESS_SHARE = 0.25
MEMORY = 0.8
"""Decay of the usual number of words, per keyframe."""
MIN_OVERLAP = 20
"""Consecutive keyframes with fewer distinct matches are dark, blurred or unrelated."""

# The log odds that the robot was carried off during a step, by what the view did.
BREAK_NATS = -4.0
"""The view broke cleanly. A door or a person in the way is the usual cause."""
DOUBT_NATS = -6.0
"""From here up, the step counts as a break."""
BLIND_NATS = -12.0
"""The camera saw too little on one side of the step to tell, or the light changed."""
SMOOTH_NATS = -28.0
"""The step overlaps as much as its neighbours."""
BREAK_RATIO = 0.3
"""A step's overlap over the lesser of its neighbours'. Nine in ten jumps indoors are below this,
and no ordinary step of a wheeled robot was. Between this and 1 the odds are interpolated."""
RELIT_RATIO, DIM_RELIT_RATIO = 2.5, 1.5
"""Of two views' mean brightness. Rooms differ by up to the first. The second holds where keyframes
overlap by less than `DIM_OVERLAP`, as they do when a camera has raised its gain."""
DIM_OVERLAP = 100


def is_relit(first: Keyframe, second: Keyframe, overlap: float) -> bool:
    """Whether the light differs so much that the two may not match even at one place.

    `overlap` is the least between consecutive keyframes in either light.
    """
    if not (first.thumbnail and second.thumbnail):
        return False
    files = (np.frombuffer(keyframe.thumbnail, np.uint8) for keyframe in (first, second))
    pictures = (cv2.imdecode(file, cv2.IMREAD_REDUCED_GRAYSCALE_8) for file in files)
    means = [0.0 if picture is None else float(picture.mean()) for picture in pictures]
    return max(means) > (DIM_RELIT_RATIO if overlap < DIM_OVERLAP else RELIT_RATIO) * min(means)


class ViewContinuity:
    """A judge of each step between keyframes, by how its overlap compares with its neighbours'."""

    def __init__(self) -> None:
        self.featureless = False
        self._usual_words = 0.0
        self._keyframes: deque[Keyframe] = deque(maxlen=3)
        self._overlaps: deque[float] = deque(maxlen=9)
        """Infinite where it was not measured, as in stored keyframes."""

    def see(self, keyframe: Keyframe) -> None:
        words = len(keyframe.words)
        self.featureless = words < min(MIN_WORDS, FEATURELESS_SHARE * self._usual_words)
        if not self.featureless:
            self._usual_words = max(MEMORY * self._usual_words, words)
        self._keyframes.append(keyframe)
        if len(self._keyframes) < 2 or self._keyframes[-2].session != keyframe.session:
            self._overlaps.clear()
        else:
            self._overlaps.append(math.inf if keyframe.overlap is None else keyframe.overlap)

    @property
    def overlaps(self) -> tuple[float, float] | None:
        """Bounds on how well a nearby view should match the newest keyframe, if that is known.

        They are its own step's and the recent median, since a step may be a break or a standstill.
        """
        if not self._overlaps or not MIN_OVERLAP <= self._overlaps[-1] < math.inf:
            return None
        both = self._overlaps[-1], max(median(self._overlaps), MIN_OVERLAP)
        return min(both), max(both)

    def kidnap_nats(self, steps_back: int = 0) -> float:
        """Of the newest step or the one before. The newest has only one neighbour to go by."""
        overlaps = list(self._overlaps)
        at = len(self._overlaps) - 1 - steps_back
        neighbours = overlaps[max(at - 1, 0) : at] + overlaps[at + 1 : at + 2]
        if at < 0 or not neighbours or math.inf in (overlaps[at], min(neighbours)):
            return SMOOTH_NATS
        if min(neighbours) < MIN_OVERLAP:
            return BLIND_NATS if overlaps[at] < MIN_OVERLAP else SMOOTH_NATS
        ratio = min(max(overlaps[at] / min(neighbours), BREAK_RATIO), 1.0)
        nats = SMOOTH_NATS + (BREAK_NATS - SMOOTH_NATS) * math.log(ratio, BREAK_RATIO)
        ends = self._keyframes[-2 - steps_back], self._keyframes[-1 - steps_back]
        return BLIND_NATS if nats > BLIND_NATS and is_relit(*ends, min(neighbours)) else nats
