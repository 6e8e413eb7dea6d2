"""The verifier as a stage."""

from catslam_ros.config import Config
from catslam_ros.records.closures import Candidate
from catslam_ros.records.stages import DescribedFrame, Detection, VerifiedFrame
from catslam_ros.runtime.faults import optional
from catslam_ros.runtime.timing import timed
from catslam_ros.verification.keyframe_cache import Fetch, FixedFeatureFilter, KeyframeCache
from catslam_ros.verification.verifier import GeometricVerifier

MEASURED_AFTER_BREAK = 2


class LoopVerifier:
    """The stage that tests each hypothesis by geometry, and attaches a closure if it passes."""

    def __init__(self, config: Config, fetch: Fetch) -> None:
        """`fetch` gets a keyframe from the map."""
        self._keyframes = KeyframeCache(fetch)
        self._verifier = GeometricVerifier(config, FixedFeatureFilter(self._keyframes.get).get)

    def process(self, frame: DescribedFrame, detection: Detection) -> VerifiedFrame:
        frame = frame.numbered(detection.index, detection.session, detection.mended)
        guess = detection.hypothesis
        frame.costs.update(detection.costs)
        if frame.keyframe:
            self._keyframes.add(frame.keyframe)
        closure = None
        candidates = tuple[Candidate, ...]()
        if guess or detection.candidates:
            with timed(frame.costs, "verifier"), optional("verification"):
                closure = self._verifier.verify(guess) if guess else None
                candidates = self._examined(detection)
        return VerifiedFrame(frame, detection, closure, candidates, self._verifier.reason)

    def _examined(self, detection: Detection) -> tuple[Candidate, ...]:
        examine = self._verifier.examine
        query = detection.index
        found = [examine(query, i, not detection.follows_break) for i in detection.candidates]
        if detection.follows_break:
            found.sort(key=lambda candidate: -candidate.distinct_matches)
            for rank, candidate in enumerate(found[:MEASURED_AFTER_BREAK]):
                found[rank] = examine(query, candidate.match, measures=True)
                if found[rank].closure:
                    break
        return tuple(found)
