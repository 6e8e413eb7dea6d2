"""What a detector remembers of the drive, and how a new keyframe looks against it."""

from dataclasses import dataclass

import numpy as np

from catslam_ros.appearance.chow_liu import Tree
from catslam_ros.appearance.likelihood import LearntWordModel, Observation
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array, Pose
from catslam_ros.config import DetectorConfig
from catslam_ros.geometry import poses
from catslam_ros.recognition.appearance_map import AppearanceMap
from catslam_ros.recognition.evidence import PROBES, Evidence
from catslam_ros.recognition.inverted_index import InvertedIndex
from catslam_ros.recognition.trajectory import Trajectory
from catslam_ros.records import Keyframe

MIN_RECENT_KEYFRAMES = 15
MAX_RECENT_KEYFRAMES = 100
PLACE_RADIUS_KEYFRAMES = 3.0


@dataclass(frozen=True, eq=False)
class Query:
    """One keyframe, ready to be compared with the map."""

    keyframe: Keyframe
    observation: Observation
    evidence: Evidence
    step: Array
    """x, y and yaw from the previous keyframe."""
    horizon: int
    """The last keyframe that it may be matched to; at least 1."""


class Memory:
    def __init__(self, config: DetectorConfig, vocabulary: Vocabulary) -> None:
        self._config = config
        naive = config.likelihood == "naive_bayes"
        tree = Tree.independent(len(vocabulary)) if naive else vocabulary.tree
        self._model = LearntWordModel(vocabulary, tree, config.miss_probability)
        self.trajectory, self.appearance = Trajectory(), AppearanceMap()
        self.index = InvertedIndex(len(vocabulary))
        self._samples = AppearanceMap()
        for words in vocabulary.samples:
            self._samples.append(words)
        self._odom_from_last: Pose | None = None
        self._horizon = 0

    def __len__(self) -> int:
        return len(self.trajectory)

    @property
    def spacing_m(self) -> float:
        """The usual distance between keyframes, of late."""
        recent = self.trajectory.arcs_m[-MAX_RECENT_KEYFRAMES:]
        return max(float(recent[-1] - recent[0]) / (len(recent) - 1), 1e-3)

    @property
    def radius_m(self) -> float:
        """Eq. 43's r."""
        return self._config.radius_m or PLACE_RADIUS_KEYFRAMES * self.spacing_m

    def query(self, keyframe: Keyframe) -> Query | None:
        """None while the whole map is still the recent past."""
        newest = len(self) - MIN_RECENT_KEYFRAMES
        if newest < 1:
            return None
        observation = self._model.observe(keyframe.words)
        evidence = Evidence(self.appearance, observation, newest)
        self._move_horizon(evidence, newest)
        if self._horizon < 1:
            return None
        return Query(keyframe, observation, evidence, self._step(keyframe), self._horizon)

    def append(self, keyframe: Keyframe) -> None:
        self.trajectory.append(self._step(keyframe))
        self._odom_from_last = keyframe.odom_from_base
        # Words that outlast a keyframe come last, so the index prefers them.
        self.index.append(self.appearance.append(keyframe.words))
        if not self._config.as_published:
            self._model.learn(keyframe.words)

    def log_new_place(self, query: Query, suspects: Array) -> float:
        """The likelihood of an unvisited place (eq. 10), relative to the mean field's.

        With no training images to sample, the map stands in, less the keyframes in `suspects`.
        """
        if self._config.new_place == "mean_field":
            return 0.0
        if len(self._samples):
            places, positions = self._samples, np.arange(len(self._samples))
        else:
            spread = np.linspace(0, query.horizon, 10 * PROBES).round()
            places, positions = self.appearance, np.setdiff1d(spread, suspects)
        # The mean field is one more sample, which keeps a small map from being too sure.
        scores = np.append(places.log_likelihoods(query.observation, positions), 0.0)
        return float(np.logaddexp.reduce(scores) - np.log(len(scores)))

    def _step(self, keyframe: Keyframe) -> Array:
        if self._odom_from_last is None:
            return np.zeros(3)
        return poses.to_planar(poses.invert(self._odom_from_last) @ keyframe.odom_from_base)

    def _move_horizon(self, evidence: Evidence, newest: int) -> None:
        """Keep off the recent past, which reaches back for as long as it is still in view."""
        oldest = max(len(self) - MAX_RECENT_KEYFRAMES, 0)
        horizon = newest
        while horizon > oldest:
            in_view = evidence.sigmas(np.arange(max(horizon - 2, 0), horizon + 1.0)) > 0
            if not in_view.any():
                break
            horizon -= 3
        # One blank image must not bring the horizon up to the robot.
        self._horizon = min(max(horizon, oldest), self._horizon + 2)
