"""The verifier as a stage."""

from dataclasses import replace

from catslam_ros.config import Config
from catslam_ros.records import Keyframe, Step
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

    def remember(self, step: Step) -> None:
        """Keep a keyframe for later tests, without testing it."""
        if step.keyframe:
            self._keyframes.add(step.keyframe)

    def process(self, step: Step) -> Step:
        self.remember(step)
        if step.hypothesis is None:
            return step
        with timed(step.costs, "verifier"):
            return replace(step, closure=self._verifier.verify(step.hypothesis))
