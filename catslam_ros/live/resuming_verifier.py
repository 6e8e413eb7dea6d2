"""The verifier in a process of its own, which carries on after it or the map server restarts."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.live.backlog import is_behind
from catslam_ros.pipeline.loop_verifier import LoopVerifier
from catslam_ros.records.stages import DescribedFrame, Detection, Progress, Serial, VerifiedFrame
from catslam_ros.storage.map_source import MapSource

log = logging.getLogger(__name__)

MAX_FRAMES = 1000
PATIENCE_S = 10.0
"""How long a detection waits for its frame."""


class ResumingVerifier:
    """The verifier, which joins each detection with its frame, and skips those that are done.

    Frames come straight from word_quantiser. Each is held until the map has taken it, since the
    detector numbers it again if the map's generation changes first.
    """

    def __init__(
        self, config: Config, source: MapSource, on_shed: Callable[[], None] = lambda: None
    ) -> None:
        self._config = config
        self._source = source
        self._on_shed = on_shed
        self.waiting: deque[tuple[float, Detection]] = deque()
        """Append each detection, with its monotonic time of arrival."""
        self.dropped: Counter[str] = Counter()
        self._frames: dict[Serial, DescribedFrame] = {}
        self._newest: Serial | None = None
        self._generation: int | None = None
        self._progress: Progress | None = None

    def add_frame(self, frame: DescribedFrame) -> None:
        self._frames[frame.serial] = frame
        self._newest = frame.serial
        if len(self._frames) > MAX_FRAMES:
            del self._frames[next(iter(self._frames))]

    def verified(self, taken: Serial | None = None) -> Iterator[tuple[float, VerifiedFrame]]:
        """Each with its detection's arrival. `taken` is the last keyframe that the map has."""
        while taken in self._frames and self._progress:
            del self._frames[next(iter(self._frames))]
        while self.waiting:
            arrived, detection = self.waiting[0]
            is_done = self._is_done(detection) or detection.serial.is_done_by(taken)
            frame = self._frames.get(detection.serial)
            is_lost = detection.serial.is_done_by(self._newest)
            if not (frame or is_done or is_lost or time.monotonic() - arrived > PATIENCE_S):
                return
            sheds = is_behind(len(self.waiting), arrived) and not self._config.ros.lossless
            self.waiting.popleft()
            if frame and is_done:  # Later keyframes may need it, even if it was not kept.
                self._stage.process(frame, detection.shed())
            elif frame:
                verified = self._verify(frame, detection.shed() if sheds else detection)
                if verified.detection.was_shed and not detection.was_shed:
                    self._on_shed()
                yield arrived, verified
            elif not is_done:
                self.dropped["keyframes that never came from word_quantiser"] += 1

    def _is_done(self, detection: Detection) -> bool:
        """Whether the map had the frame before this node started, or is another map by now."""
        if detection.generation != self._generation:  # The indices now name other keyframes.
            self._generation = detection.generation
            self._progress = None
            self._stage = LoopVerifier(self._config, self._source.keyframe)
        try:
            progress = self._progress = self._progress or self._source.progress()
        except CatslamError as error:
            log.error("%s", error)
            return False
        is_stale = (
            progress.last_keyframe is not None
            and 0 < detection.index <= progress.last_keyframe.index
        )
        is_other_map = detection.generation != progress.generation
        return is_other_map or is_stale or detection.serial.is_done_by(progress.done)

    def _verify(self, frame: DescribedFrame, detection: Detection) -> VerifiedFrame:
        """A keyframe that cannot be verified still goes to the graph."""
        try:
            if self._progress:
                return self._stage.process(frame, detection)
        except CatslamError as error:
            log.error("%s", error)
        except Exception:
            log.exception("verification failed on one keyframe, which goes on without it")
        return self._stage.process(frame, detection.shed())
