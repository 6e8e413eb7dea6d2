"""The detector as a stage, with the graph's results fed back at a fixed lag."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.config import Config
from catslam_ros.recognition.baselines import FabMap, PublishedCatSlam
from catslam_ros.recognition.catslam import CatSlam
from catslam_ros.recognition.detector import Detector
from catslam_ros.recognition.patch_map import FetchPatches
from catslam_ros.recognition.scan_map import FetchCloud
from catslam_ros.records.closures import Belief, Closure
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex, KeyframeSummary
from catslam_ros.records.stages import (
    DescribedFrame,
    Detection,
    KeyframeResult,
    LastKeyframe,
)
from catslam_ros.runtime.faults import optional
from catslam_ros.runtime.timing import timed
from catslam_ros.sessions import numbering
from catslam_ros.sessions.numbering import KeyframeIds
from catslam_ros.sessions.view_search import ViewSearch

FEEDBACK_LAG = 6
"""A result takes effect this many keyframes later, however soon it arrives, so that stages in
parallel processes give the same closures as in one."""
MAX_AWAITING_RESULT = 2000
BELIEF_SIZE = 100
CANDIDATES = 12
TRACKED_PERIOD = 4


def make_detector(
    config: Config, vocabulary: Vocabulary, fetch: FetchPatches | None = None
) -> Detector:
    if config.detector.method == "fabmap":
        return FabMap(config.detector, vocabulary)
    if config.detector.as_published:
        return PublishedCatSlam(config.detector, vocabulary, config.seed)
    return CatSlam(config.detector, vocabulary, config.seed, fetch if config.uses_patches else None)


def sample_belief(belief: Belief) -> Belief:
    """Cut the particles, in order along the path, into equal groups. The heaviest of each takes the
    group's weight, so no weight is lost and no random number is drawn."""
    group = max(1, -(-len(belief.weights) // BELIEF_SIZE))
    order = np.argsort(belief.positions)
    weights = np.append(belief.weights[order], np.zeros(-len(order) % group)).reshape(-1, group)
    picks = order[np.arange(0, len(order), group) + weights.argmax(axis=1)]
    return Belief(belief.positions[picks], weights.sum(axis=1), belief.flipped[picks])


class LoopDetector:
    """The stage that numbers each keyframe and attaches the detector's hypothesis.

    A keyframe enters the detector's database only once the graph reports that it was kept.
    """

    def __init__(
        self,
        config: Config,
        vocabulary: Vocabulary,
        logged: bool = False,
        fetch: FetchPatches | None = None,
    ) -> None:
        """`logged` adds a sample of the belief to each frame, for the drive log.

        `fetch` reads patch features from the map. Without it they are ignored.
        """
        self.detector = make_detector(config, vocabulary, fetch)
        self._last: LastKeyframe | None = None
        self.keyframe_ids = KeyframeIds()
        self._awaiting_result: deque[Keyframe] = deque(maxlen=MAX_AWAITING_RESULT)
        self._results: deque[KeyframeResult] = deque(maxlen=MAX_AWAITING_RESULT)
        self._newest_result = -1
        self._is_logged = logged
        self._search = ViewSearch()
        self._has_seen = False

    def restore(
        self,
        kept: Sequence[KeyframeSummary],
        closures: Sequence[Closure],
        last: LastKeyframe | None,
        fetch: FetchCloud | None = None,
    ) -> None:
        self.detector.restore(kept, closures, fetch)
        self.keyframe_ids = KeyframeIds(kept)
        self._last = last
        self._newest_result = last.index if last else -1

    def feed_back(self, result: KeyframeResult) -> None:
        if result.keyframe > self._newest_result:
            self._newest_result = result.keyframe
            self._results.append(result)

    @property
    def has_due_feedback(self) -> bool:
        """Whether all the feedback that is due by the next keyframe has arrived."""
        return self._last is None or self._newest_result > self._last.index - FEEDBACK_LAG

    def process(self, frame: DescribedFrame, sheds: bool = False) -> Detection:
        """With `sheds`, a keyframe is numbered but not examined."""
        if frame.keyframe is None:
            return Detection(frame.serial)
        index, session = numbering.numbers(frame.keyframe, frame.serial, self._last)
        mended = numbering.mended_pose(frame.keyframe, session, self._last)
        keyframe = frame.for_detector().numbered(index, session, mended).keyframe
        assert keyframe is not None
        self._last = LastKeyframe.of(keyframe, frame.serial)
        detection = Detection(
            frame.serial, index=index, session=session, was_shed=sheds, mended=mended
        )
        with timed(detection.costs, "detector"):
            self._apply_results(index - FEEDBACK_LAG)
            self._awaiting_result.append(keyframe)
            before = self._search.before(keyframe)
            if sheds or self._rests(keyframe):
                return detection
            guess = None
            candidates = tuple[KeyframeIndex, ...]()
            with optional("place recognition"):
                guess = self.detector.locate(keyframe)
                candidates = () if before is None else self._candidates(keyframe, before)
            belief = sample_belief(self.detector.belief()) if guess and self._is_logged else None
            follows_break = bool(candidates) and not self._search.is_at_start
            found = replace(detection, hypothesis=guess, belief=belief)
            return replace(found, candidates=candidates, follows_break=follows_break)

    def _rests(self, keyframe: Keyframe) -> bool:
        """While laser closures follow a robot that has no camera, there is little to find.

        With only odometry and fixes there is nothing.
        """
        self._has_seen |= keyframe.has_image or keyframe.scan_descriptor is not None
        if not self._has_seen:
            return True
        is_followed = self.detector.is_tracked(keyframe) and not (
            keyframe.has_image or self._search.is_at_start
        )
        return is_followed and keyframe.index % TRACKED_PERIOD != 0

    def _candidates(self, keyframe: Keyframe, before: int) -> tuple[KeyframeIndex, ...]:
        # The robot may stand at keyframes that have not reached the database yet.
        latest = [k.index for k in self._awaiting_result if k.index < before]
        resembling = self.detector.database.resembling(keyframe, CANDIDATES, before)
        return *resembling, *latest[-FEEDBACK_LAG:]

    def _apply_results(self, last: int) -> None:
        while self._results and self._results[0].keyframe <= last:
            result = self._results.popleft()
            self._search.apply_result(result)
            while self._awaiting_result and self._awaiting_result[0].index <= result.keyframe:
                # One that has no result was lost on its way to the graph.
                if (keyframe := self._awaiting_result.popleft()).index == result.keyframe:
                    self.detector.apply_result(keyframe, result)
                    if result.kept:
                        self.keyframe_ids.add(keyframe)
