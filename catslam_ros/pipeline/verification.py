"""The verifier as a stage."""

from dataclasses import replace

from catslam_ros.config import Config
from catslam_ros.records import Keyframe, ProcessedFrame
from catslam_ros.timing import timed
from catslam_ros.verification.keyframe_cache import Fetch, KeyframeCache
from catslam_ros.verification.verifier import LoopVerifier


class Verification:
    def __init__(self, config: Config, fetch: Fetch) -> None:
        """`fetch` gets a keyframe from the map."""
        self._keyframes = KeyframeCache(fetch)
        self._verifier = LoopVerifier(config, self._keyframe)

    def _keyframe(self, index: int) -> Keyframe | None:
        """ICP joins neighbouring clouds by their odometry, which must then be in metres."""
        keyframe = self._keyframes.get(index)
        if keyframe and keyframe.cloud and keyframe.motion != "metric":
            return replace(keyframe, cloud=None)
        return keyframe

    def remember(self, frame: ProcessedFrame) -> None:
        """Keep a keyframe for later tests, without testing it."""
        if frame.keyframe:
            self._keyframes.add(frame.keyframe)

    def process(self, frame: ProcessedFrame) -> ProcessedFrame:
        self.remember(frame)
        if frame.hypothesis is None:
            return frame
        with timed(frame.costs, "verifier"):
            return replace(frame, closure=self._verifier.verify(frame.hypothesis))
