"""Stored keyframes through the detector, the verifier and the graph again. No image is read."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from catslam_ros.appearance.vocabulary import Vocabulary
from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.pipeline.slam import Slam
from catslam_ros.records.closures import Closure, Hypothesis
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.records.stages import DescribedFrame, KeyframeResult, Serial


@dataclass(frozen=True, eq=False)
class Result:
    """The hypotheses, closures and keyframe poses of a run or a replay."""

    hypotheses: list[Hypothesis]
    closures: list[Closure]
    """Those that are accepted at the end."""
    map_from_keyframes: Pose


def replay(keyframes: Iterable[Keyframe], config: Config, vocabulary: Vocabulary) -> Result:
    """With a run's own keyframes and config, this gives that run's result."""
    slam = Slam(config, vocabulary)
    hypotheses, results = [], []
    accepted: dict[int, Closure] = {}
    for keyframe in keyframes:
        serial = Serial(breaks=keyframe.session)
        frame = slam.process(
            DescribedFrame(keyframe.stamp_ns, keyframe.odom_from_base, keyframe, serial=serial)
        )
        result = frame.result
        assert result is not None
        results.append(result)
        if frame.hypothesis:
            hypotheses.append(frame.hypothesis)
        accepted.update((closure.query, closure) for closure in result.closures.accepted)
        for closure in result.closures.withdrawn:
            accepted.pop(closure.query, None)
    slam.pose_graph.solve_pending()
    indices, places = slam.pose_graph.poses()
    kept = dict(zip(indices.tolist(), places, strict=True))
    path = np.reshape([_relaxed(result, kept) for result in results], (-1, 4, 4))
    return Result(hypotheses, [accepted[query] for query in sorted(accepted)], path)


def _relaxed(result: KeyframeResult, kept: dict[int, Pose]) -> Pose:
    if result.kept or result.odometry_edge is None:
        return kept.get(result.keyframe, result.map_from_base)
    return np.asarray(kept[result.odometry_edge.parent] @ result.odometry_edge.parent_from_base)
