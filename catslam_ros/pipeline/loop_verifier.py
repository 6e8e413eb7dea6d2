"""The verifier as a stage."""

from dataclasses import replace

from catslam_ros.config import Config
from catslam_ros.records.closures import Candidate
from catslam_ros.records.keyframes import Keyframe, KeyframeIndex
from catslam_ros.records.stages import ProcessedFrame
from catslam_ros.runtime.faults import optional
from catslam_ros.runtime.timing import timed
from catslam_ros.verification.fixed_features import FixedFeatureFilter
from catslam_ros.verification.keyframe_cache import Fetch, KeyframeCache
from catslam_ros.verification.verifier import GeometricVerifier

MEASURED_AFTER_BREAK = 2


class LoopVerifier:
    """The stage that tests each hypothesis by geometry, and attaches a closure if it passes."""

    def __init__(self, config: Config, fetch: Fetch) -> None:
        """`fetch` gets a keyframe from the map."""
        self._keyframes = KeyframeCache(fetch)
        self._filtered = FixedFeatureFilter(self._keyframes.get)
        self._verifier = GeometricVerifier(config, self._keyframe)

    def _keyframe(self, index: int) -> Keyframe | None:
        """ICP joins neighbouring clouds by their odometry, which must then be in metres."""
        keyframe = self._filtered.get(index)
        if keyframe and keyframe.cloud and keyframe.motion != "metric":
            return replace(keyframe, cloud=None)
        return keyframe

    def remember(self, frame: ProcessedFrame) -> None:
        """Keep a keyframe for later tests, without testing it."""
        if frame.keyframe:
            self._keyframes.add(frame.keyframe)

    def process(self, frame: ProcessedFrame) -> ProcessedFrame:
        self.remember(frame)
        if frame.keyframe is None or not (frame.hypothesis or frame.candidates):
            return frame
        closure, candidates = None, tuple[Candidate, ...]()
        with timed(frame.costs, "verifier"), optional("verification"):
            closure = self._verifier.verify(frame.hypothesis) if frame.hypothesis else None
            candidates = self._examined(frame.keyframe.index, frame)
        return replace(frame, closure=closure, candidates=candidates)

    def _examined(self, query: KeyframeIndex, frame: ProcessedFrame) -> tuple[Candidate, ...]:
        examine = self._verifier.examine
        found = [examine(query, c.match, not frame.follows_break) for c in frame.candidates]
        if frame.follows_break:
            found.sort(key=lambda candidate: -candidate.distinct_matches)
            for rank, candidate in enumerate(found[:MEASURED_AFTER_BREAK]):
                found[rank] = examine(query, candidate.match)
                if found[rank].closure:
                    break
        return tuple(found)
