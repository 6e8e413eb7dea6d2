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
        self.keyframes = KeyframeCache(fetch)
        self._verifier = LoopVerifier(config, self._keyframe)

    def _keyframe(self, index: int) -> Keyframe | None:
        """ICP joins neighbouring clouds by their odometry, which must then be in metres."""
        keyframe = self.keyframes.get(index)
        if keyframe and keyframe.cloud and keyframe.motion != "metric":
            return replace(keyframe, cloud=None)
        return keyframe

    def process(self, step: Step) -> Step:
        if step.keyframe is None:
            return step
        self.keyframes.add(step.keyframe)
        if step.hypothesis is None:
            return step
        with timed(step.costs, "verifier"):
            return replace(step, closure=self._verifier.verify(step.hypothesis))
