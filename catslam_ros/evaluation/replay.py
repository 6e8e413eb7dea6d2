"""Stored keyframes through the detector, the verifier and the graph again. No image is read."""

from collections.abc import Iterable
from dataclasses import dataclass

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.pipeline.back_end import BackEnd
from catslam_ros.pipeline.detection import Detection
from catslam_ros.pipeline.verification import Verification
from catslam_ros.records import Closure, Hypothesis, Keyframe, Step


@dataclass(frozen=True, eq=False)
class Result:
    hypotheses: list[Hypothesis]
    closures: list[Closure]
    """Those that stand at the end."""
    map_from_keyframes: Pose


def replay(keyframes: Iterable[Keyframe], config: Config, vocabulary: Vocabulary) -> Result:
    """With a run's own keyframes and config, this gives that run's result."""
    detection, verification = Detection(config, vocabulary), Verification(config)
    back_end = BackEnd(config, vocabulary.identity, map_path=None)
    hypotheses = []
    standing: dict[int, Closure] = {}
    for keyframe in keyframes:
        step = Step(keyframe.stamp_ns, keyframe.odom_from_base, keyframe)
        step = verification.process(detection.process(step))
        outcome = back_end.process(step).outcome
        assert outcome is not None
        detection.feed_back(outcome.keyframe, outcome.ruling)
        if step.hypothesis:
            hypotheses.append(step.hypothesis)
        standing.update((closure.query, closure) for closure in outcome.ruling.accepted)
        for closure in outcome.ruling.withdrawn:
            standing.pop(closure.query, None)
    return Result(hypotheses, [standing[query] for query in sorted(standing)], back_end.poses())
