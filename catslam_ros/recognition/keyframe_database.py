"""The detector's keyframe database, and queries against it."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from catslam_ros.appearance.chow_liu import Tree
from catslam_ros.appearance.likelihood import LearntWordModel, Observation
from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Array
from catslam_ros.config import DetectorConfig
from catslam_ros.errors import CatslamError
from catslam_ros.recognition.appearance_map import PROBES, AppearanceMap, Evidence
from catslam_ros.recognition.inverted_index import InvertedIndex
from catslam_ros.recognition.patch_evidence import PatchEvidence
from catslam_ros.recognition.patch_map import FetchPatches, PatchMap
from catslam_ros.recognition.rows import Row, Rows
from catslam_ros.recognition.scan_map import ScanEvidence, ScanMap
from catslam_ros.recognition.trajectory import Trajectory
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary

MIN_RECENT_KEYFRAMES = {"metric": 6, "scanline": 15, "steps": 15}
"""Metric keyframes are spaced by the change of view, so in a near scene six of them span a field of
view. A deeper scene stays in view for longer, which the horizon finds from the images."""
MAX_RECENT_KEYFRAMES = 100
PLACE_RADIUS_KEYFRAMES = 3.0
MIN_SPACING_M = 0.05
GAP = np.array([1000.0, 0, 0])
"""The step to a keyframe that does not follow the last: too long for a particle to cross."""


@dataclass(frozen=True, eq=False)
class Query:
    """A place recognition query: one keyframe, prepared for comparison with the map."""

    keyframe: Keyframe
    observation: Observation
    evidence: Evidence
    patch_evidence: PatchEvidence | None
    step: Array
    """x, y and yaw from the previous keyframe."""
    horizon: Row
    """The last row that it may be matched to; at least 1."""
    scan_evidence: ScanEvidence | None = None


class KeyframeDatabase:
    """The keyframe database: the kept keyframes' words, inverted index and odometry trajectory."""

    def __init__(
        self, config: DetectorConfig, vocabulary: Vocabulary, fetch: FetchPatches | None = None
    ) -> None:
        """Without `fetch`, patch features are ignored."""
        self._config = config
        naive = config.likelihood == "naive_bayes"
        tree = Tree.independent(len(vocabulary)) if naive else vocabulary.tree
        self._model = LearntWordModel(vocabulary, tree, config.miss_probability)
        self.rows = Rows()
        self.trajectory = Trajectory()
        self.appearance = AppearanceMap()
        self.index = InvertedIndex(len(vocabulary))
        self._samples = AppearanceMap()
        for words in vocabulary.samples:
            self._samples.append(words)
        self._size = len(vocabulary)
        self._ignores_words = vocabulary.is_blank
        self.patches = PatchMap(fetch, self.rows) if fetch else None
        self.scans = ScanMap(self.rows)
        self._last_kept: Keyframe | KeyframeSummary | None = None
        self._last_seen: Keyframe | None = None
        self._session_starts: dict[int, int] = {}
        self._step_lengths_m: deque[float] = deque(maxlen=MAX_RECENT_KEYFRAMES)
        self._horizon = Row(0)

    @property
    def spacing_m(self) -> float:
        """The mean distance between recent keyframes."""
        return max(sum(self._step_lengths_m) / max(len(self._step_lengths_m), 1), MIN_SPACING_M)

    @property
    def radius_m(self) -> float:
        """Eq. 43's r."""
        return self._config.radius_m or PLACE_RADIUS_KEYFRAMES * self.spacing_m

    def query(self, keyframe: Keyframe) -> Query | None:
        """None while the whole map is still the recent past."""
        previous = self._last_seen
        self._last_seen = keyframe
        if previous is None or previous.session != keyframe.session:
            step = np.zeros(3)
            self._horizon = Row(len(self.trajectory))
        else:
            step = _step(previous, keyframe)
            self._step_lengths_m.append(float(np.hypot(*step[:2])))
        newest = self._last_before(keyframe, MIN_RECENT_KEYFRAMES[keyframe.motion])
        if newest < 1:
            return None
        observation = self._model.observe(keyframe.words if len(keyframe.words) else None)
        evidence = Evidence(self.appearance, observation, newest)
        patch_evidence = self._patch_evidence(keyframe, newest)
        oldest = self._last_before(keyframe, MAX_RECENT_KEYFRAMES)
        scan_evidence = self.scans.evidence(keyframe.scan_descriptor, newest)
        self._move_horizon(evidence, patch_evidence, newest, oldest)
        if self._horizon < 1:
            return None
        if patch_evidence:
            patch_evidence.follow(self._horizon)
        return Query(
            keyframe, observation, evidence, patch_evidence, step, self._horizon, scan_evidence
        )

    def resembling(self, keyframe: Keyframe, count: int, before: int) -> list[KeyframeIndex]:
        """The keyframes, below the index `before`, that share the most words with this one.

        Neighbours of a better match are left out, so that one place cannot crowd out its rival.
        """
        last = self.rows.last_before(before)
        rows = list[Row]()
        for row in self.index.best(keyframe.words, last, 4 * count).tolist() if last >= 0 else ():
            if all(abs(row - other) > 1 for other in rows):
                rows.append(row)
        return [self.rows.index(row) for row in rows[:count]]

    def append(self, kept: Keyframe | KeyframeSummary) -> Row:
        words = kept.words[:0] if self._ignores_words else kept.words
        # The kernels do not check bounds, and a map file may be damaged.
        if len(words) and (words[-1] >= self._size or (words[1:] <= words[:-1]).any()):
            raise CatslamError(f"the words of keyframe {kept.index} are damaged; use another map")
        last = self._last_kept
        self._last_kept = kept
        follows = last and (last.session, last.index + 1) == (kept.session, kept.index)
        self.trajectory.append(_step(last, kept) if last and follows else GAP)
        row = self.rows.append(kept.index)
        self._session_starts.setdefault(kept.session, kept.index)
        # Words shared with the previous keyframe come last, so the index prefers them.
        self.index.append(self.appearance.append(words, len(words) > 0))
        descriptor = kept.scan_descriptor if isinstance(kept, Keyframe) else None
        self.scans.append(row, descriptor, is_saved=isinstance(kept, KeyframeSummary))
        if self.patches:
            self.patches.append(row, kept)
        if len(words) and not self._config.as_published:
            self._model.learn(words)
        return row

    def log_new_place(self, query: Query, suspects: Array) -> float:
        """The likelihood of an unvisited place (eq. 10), relative to the mean field's.

        With no training images to sample, the map stands in, less the keyframes in `suspects`.
        """
        if self._config.new_place == "mean_field":
            return 0.0
        if len(self._samples):
            places = self._samples
            positions = np.arange(len(self._samples))
        else:
            spread = np.linspace(0, query.horizon, 10 * PROBES).round()
            places = self.appearance
            positions = np.setdiff1d(spread, suspects)
        # The mean field is one more sample, which keeps a small map from being overconfident.
        scores = np.append(places.log_likelihoods(query.observation, positions), 0.0)
        return float(np.logaddexp.reduce(scores) - np.log(len(scores)))

    def _last_before(self, keyframe: Keyframe, count: int) -> Row:
        """The last row that is `count` keyframes old, or from an earlier session."""
        start = self._session_starts.get(keyframe.session, keyframe.index)
        return self.rows.last_before(max(keyframe.index - count + 1, start))

    def _patch_evidence(self, keyframe: Keyframe, last: Row) -> PatchEvidence | None:
        if self.patches is None or keyframe.patches is None:
            return None
        evidence = PatchEvidence(self.patches, keyframe.patches, last)
        return evidence if evidence.has_scale else None

    def _move_horizon(
        self, evidence: Evidence, patches: PatchEvidence | None, newest: Row, oldest: Row
    ) -> None:
        """Exclude recent keyframes from matching, as far back as they are still in view."""
        oldest = max(oldest, Row(0))
        horizon = newest
        while horizon > oldest:
            in_view = evidence.sigmas(np.arange(max(horizon - 2, 0), horizon + 1.0)) > 0
            if not in_view.any() and not (patches and patches.is_in_view(horizon)):
                break
            horizon = Row(horizon - 3)
        # One blank image must not bring the horizon up to the robot.
        self._horizon = max(min(horizon, Row(self._horizon + 2)), oldest)


def _step(start: Keyframe | KeyframeSummary, end: Keyframe | KeyframeSummary) -> Array:
    """x, y and yaw between the two poses, projected onto the plane of the first."""
    axes = start.odom_from_base[:3, :2].T
    (forward, x), (left, y) = axes @ end.odom_from_base[:3, ::3]
    origin = axes @ start.odom_from_base[:3, 3]
    return np.array([x - origin[0], y - origin[1], math.atan2(left, forward)])
