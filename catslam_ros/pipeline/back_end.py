"""The last stage: rule on closures, relax the graph, and keep the map file."""

from pathlib import Path

from catslam_ros.arrays import Pose
from catslam_ros.config import Config
from catslam_ros.graph.pose_graph import PoseGraph
from catslam_ros.records import Outcome, Receipt, Step
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.timing import timed


class BackEnd:
    def __init__(self, config: Config, vocabulary_identity: str, map_path: Path | None) -> None:
        self._graph = PoseGraph(config)
        self._map = MapWriter(map_path, config, vocabulary_identity) if map_path else None

    def process(self, step: Step) -> Receipt:
        outcome = None
        if keyframe := step.keyframe:
            revision = self._graph.revision
            with timed(step.costs, "graph"):
                ruling = self._graph.add(keyframe, step.closure)
            outcome = Outcome(
                keyframe=keyframe.index,
                ruling=ruling,
                map_from_base=self._graph.map_from_base(keyframe.index),
                covariance=self._graph.covariance(),
                revised=self._graph.revision != revision,
            )
        if self._map:
            self._map.add(step, outcome)
        return Receipt(step.stamp_ns, outcome, step.costs)

    def poses(self) -> Pose:
        """`map_from_base` of every keyframe."""
        return self._graph.poses()

    def close(self) -> None:
        if self._map:
            self._map.close(self.poses())
