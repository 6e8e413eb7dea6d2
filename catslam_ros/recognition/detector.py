"""What CAT-SLAM and FAB-MAP share: the memory, and the closures that come back from the graph."""

from abc import ABC, abstractmethod

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.recognition.links import Links
from catslam_ros.recognition.memory import Memory, Query
from catslam_ros.recognition.particles import Particles
from catslam_ros.records import Hypothesis, Keyframe, Ruling

IN_VIEW_RADII = 5.0


class Detector(ABC):
    particles: Particles
    """The current belief, for display."""

    def __init__(self, config: DetectorConfig, vocabulary: Vocabulary) -> None:
        self._config = config
        self._memory = Memory(config, vocabulary)
        self._links = Links(self._memory.trajectory)

    def update(self, keyframe: Keyframe) -> Hypothesis | None:
        """Find the likeliest earlier place, then add this keyframe to the map."""
        query = self._memory.query(keyframe)
        hypothesis = self._locate(query) if query else None
        self.remember(keyframe)
        return hypothesis

    def remember(self, keyframe: Keyframe) -> None:
        """Add a keyframe to the map without looking for it there."""
        self._memory.append(keyframe)

    def apply(self, ruling: Ruling) -> None:
        """Learn which closures stand."""
        if not self._config.as_published:
            self._links.apply(ruling)

    @abstractmethod
    def _locate(self, query: Query) -> Hypothesis: ...

    def _surroundings(self, keyframe: int) -> Array:
        """The keyframes, of any lap, from which this one's place may be in view."""
        return np.array(self._links.same_place(keyframe, IN_VIEW_RADII * self._memory.radius_m))
