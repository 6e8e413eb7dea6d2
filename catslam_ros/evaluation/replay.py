"""Stored keyframes through the detector, the verifier and the graph again. No image is read."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.pipeline.offline import Stages
from catslam_ros.records import Closure, Hypothesis, Keyframe, Outcome, Serial, Step


@dataclass(frozen=True, eq=False)
class Result:
    hypotheses: list[Hypothesis]
    closures: list[Closure]
    """Those that stand at the end."""
    map_from_keyframes: Pose


def replay(keyframes: Iterable[Keyframe], config: Config, vocabulary: Vocabulary) -> Result:
    """With a run's own keyframes and config, this gives that run's result."""
    stages = Stages(config, vocabulary, map_path=None)
    hypotheses, outcomes = [], []
    standing: dict[int, Closure] = {}
    for keyframe in keyframes:
        serial = Serial(breaks=keyframe.session)
        step, receipt = stages.process(
            Step(keyframe.stamp_ns, keyframe.odom_from_base, keyframe, serial=serial)
        )
        outcome = receipt.outcome
        assert outcome is not None
        outcomes.append(outcome)
        if step.hypothesis:
            hypotheses.append(step.hypothesis)
        standing.update((closure.query, closure) for closure in outcome.ruling.accepted)
        for closure in outcome.ruling.withdrawn:
            standing.pop(closure.query, None)
    indices, places = stages.back_end.places()
    kept = dict(zip(indices.tolist(), places, strict=True))
    path = np.reshape([_relaxed(outcome, kept) for outcome in outcomes], (-1, 4, 4))
    return Result(hypotheses, [standing[query] for query in sorted(standing)], path)


def _relaxed(outcome: Outcome, kept: dict[int, Pose]) -> Pose:
    if outcome.kept or outcome.tie is None:
        return kept.get(outcome.keyframe, outcome.map_from_base)
    return np.asarray(kept[outcome.tie.parent] @ outcome.tie.parent_from_base)
