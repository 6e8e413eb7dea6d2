"""Verification in a process of its own, which carries on after it or the map server restarts."""

import logging

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.live.backlog import shed
from catslam_ros.live.map_source import MapSource
from catslam_ros.pipeline.loop_verifier import LoopVerifier
from catslam_ros.records.stages import ProcessedFrame, Progress
from catslam_ros.sessions import numbering

log = logging.getLogger(__name__)


class ResumingVerifier:
    """The verification stage, which skips the frames that the map server has already taken."""

    def __init__(self, config: Config, source: MapSource) -> None:
        self._config, self._source = config, source
        self._epoch: int | None = None
        self._progress: Progress | None = None

    def process(self, frame: ProcessedFrame) -> ProcessedFrame | None:
        """None for a frame that is done. One that cannot be verified still goes to the graph."""
        if frame.epoch != self._epoch:  # The indices now name other keyframes.
            self._epoch, self._progress = frame.epoch, None
            self._stage = LoopVerifier(self._config, self._source.keyframe)
        self._stage.remember(frame)  # Even if it is skipped, or the server does not answer.
        try:
            progress = self._progress = self._progress or self._source.progress()
            if frame.epoch != progress.epoch or numbering.is_done(frame, progress.done):
                return None
            return self._stage.process(frame)
        except CatslamError as error:
            log.error("%s", error)
        except Exception:
            log.exception("verification failed on one keyframe, which goes on without it")
        return shed(frame)
