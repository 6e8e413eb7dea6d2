"""The detector in a process of its own, which carries on after it or the map server restarts."""

import logging
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.live.backlog import is_behind
from catslam_ros.pipeline.loop_detector import LoopDetector
from catslam_ros.records.keyframes import KeyframeSummary, Patches
from catslam_ros.records.stages import Acknowledgement, DescribedFrame, Detection, Serial
from catslam_ros.storage.map_source import MapSource

log = logging.getLogger(__name__)


class ResumingDetector:
    """`LoopDetector`, which replays the keyframes that the map server has not confirmed.

    Whenever the server's generation changes, the stage is rebuilt from the server's map.
    """

    def __init__(
        self, config: Config, vocabulary: Vocabulary, source: MapSource, depth: int
    ) -> None:
        """`depth` bounds the number of frames that are held."""
        self._config = config
        self._vocabulary = vocabulary
        self._source = source
        self.stage: LoopDetector | None = None
        """None until `catch_up` has loaded the map of the present generation."""
        self.generation = 0
        """0 until the server has been heard."""
        self.dropped: Counter[str] = Counter()
        self._done: Serial | None = None
        self._unconfirmed: deque[DescribedFrame] = deque(maxlen=depth)
        self._waiting: deque[tuple[float, DescribedFrame]] = deque()
        self._depth = depth
        self._early_acks: deque[Acknowledgement] = deque(maxlen=depth)

    @property
    def backlog(self) -> tuple[int, float]:
        """How many frames wait, and since when."""
        return len(self._waiting), self._waiting[0][0] if self._waiting else time.monotonic()

    def set_generation(self, generation: int) -> None:
        if generation != self.generation:
            self.generation = generation
            self.stage = None
            now = time.monotonic()
            self._waiting.extendleft((now, frame) for frame in reversed(self._unconfirmed))
            self._unconfirmed.clear()

    def catch_up(self) -> None:
        """Load the server's map, up to the last keyframe that it has taken."""
        progress = self._source.progress()
        if progress.vocabulary_identity != self._vocabulary.identity:
            raise CatslamError("pose_graph uses other words; give all nodes one words.vocabulary")
        summaries = list(
            self._summaries(progress.last_keyframe.index if progress.last_keyframe else -1)
        )
        stage = LoopDetector(
            self._config, self._vocabulary, self._config.ros.lossless, self._patches
        )
        stage.restore(
            summaries, self._source.closures(), progress.last_keyframe, self._source.cloud
        )
        self.generation = progress.generation
        self.stage = stage
        self._done = progress.done
        while self._early_acks:
            self.acknowledge(self._early_acks.popleft())

    def add(self, frame: DescribedFrame, arrived: float | None = None) -> None:
        """While there is a stage, shedding bounds the queue."""
        self._waiting.append((arrived or time.monotonic(), frame))
        while self.stage is None and len(self._waiting) > self._depth:
            self._waiting.popleft()
            self.dropped["keyframes that waited too long for pose_graph"] += 1

    def acknowledge(self, ack: Acknowledgement) -> None:
        if self.stage is None:
            self._early_acks.append(ack)
        elif ack.generation == self.generation:
            if ack.result:
                self.stage.feed_back(ack.result)
            stamps_ns = [frame.stamp_ns for frame in self._unconfirmed]
            for _ in range(stamps_ns.index(ack.stamp_ns) + 1 if ack.stamp_ns in stamps_ns else 0):
                self._unconfirmed.popleft()

    def detections(self) -> Iterator[tuple[float, DescribedFrame, Detection]]:
        """Detect in the frames that can go on. Each comes with its monotonic time of arrival."""
        while (stage := self.stage) and self._waiting:
            arrived, given = self._waiting[0]
            if self._config.ros.lossless and given.keyframe and not stage.has_due_feedback:
                return
            sheds = is_behind(*self.backlog) and not self._config.ros.lossless
            self._waiting.popleft()
            if given.serial.is_done_by(self._done):
                continue
            detection = replace(stage.process(given, sheds), generation=self.generation)
            self._done = given.serial
            self._unconfirmed.append(given)
            yield arrived, given, detection

    def _patches(self, indices: Sequence[int]) -> Sequence[Patches | None]:
        """While the server does not answer, the keyframe goes on with what is in memory."""
        try:
            return self._source.patches(indices)
        except CatslamError as error:
            log.error("%s", error)
            return []

    def _summaries(self, last: int) -> Iterator[KeyframeSummary]:
        after = -1
        while page := [
            summary for summary in self._source.summaries_after(after) if summary.index <= last
        ]:
            yield from page
            after = page[-1].index
