"""The detector as a stage, with the graph's rulings fed back at a fixed lag."""

from collections import deque
from dataclasses import replace

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.config import Config
from catslam_ros.recognition.catslam import CatSlam
from catslam_ros.recognition.detector import Detector
from catslam_ros.recognition.fabmap import FabMap
from catslam_ros.recognition.published import PublishedCatSlam
from catslam_ros.records import Ruling, Step
from catslam_ros.timing import timed

FEEDBACK_LAG = 6
"""A ruling takes effect this many keyframes on, however soon it arrives. So the stages can run
in parallel processes and still give the same result as in one."""


def make_detector(config: Config, vocabulary: Vocabulary) -> Detector:
    if config.detector.method == "fabmap":
        return FabMap(config.detector, vocabulary)
    kind = PublishedCatSlam if config.detector.as_published else CatSlam
    return kind(config.detector, vocabulary, config.seed)


class Detection:
    def __init__(self, config: Config, vocabulary: Vocabulary) -> None:
        self.detector = make_detector(config, vocabulary)
        self._rulings: deque[tuple[int, Ruling]] = deque()

    def feed_back(self, keyframe: int, ruling: Ruling) -> None:
        self._rulings.append((keyframe, ruling))

    def process(self, step: Step) -> Step:
        if step.keyframe is None:
            return step
        with timed(step.costs, "detector"):
            while self._rulings and self._rulings[0][0] <= step.keyframe.index - FEEDBACK_LAG:
                self.detector.apply(self._rulings.popleft()[1])
            return replace(step, hypothesis=self.detector.update(step.keyframe))
