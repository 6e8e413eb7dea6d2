"""The pose_graph node: rules on closures, publishes them and the relaxed path, keeps the map."""

import queue
import threading
import time
from pathlib import Path

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path as PathMessage

from catslam_ros.geometry import poses
from catslam_ros.msg import KeyframeId, LoopClosure, Packet
from catslam_ros.nodes import convert, packets, topics
from catslam_ros.nodes.correction import Correction
from catslam_ros.nodes.stage_node import StageNode, spin
from catslam_ros.nodes.worker import Worker
from catslam_ros.pipeline.back_end import BackEnd
from catslam_ros.records import Receipt, Step
from catslam_ros.storage.vocabulary_file import read_vocabulary

PATH_PERIOD_S = 0.5
PATH_DUTY = 0.05
"""A long path is slow to publish, so it is given only this share of the time."""


class PoseGraphNode(StageNode):
    """The graph is served by a thread and a process of its own, so TF never waits for it."""

    def __init__(self) -> None:
        super().__init__("pose_graph")

    def set_up(self) -> None:
        config = self.config
        identity = read_vocabulary(config.words.vocabulary).identity
        map_path = Path(config.ros.map_file).expanduser() if config.ros.map_file else None
        self._back_end = Worker(BackEnd, config, identity, map_path)
        self._correction = Correction(self)
        self._closures = self.advertise(LoopClosure, topics.LOOP_CLOSURE, topics.CLOSURES)
        self._trajectory = self.advertise(PathMessage, topics.TRAJECTORY, topics.latched())
        self._places = self.advertise(Packet, topics.PLACES, topics.latched())
        self._receipts = self.advertise(Packet, topics.RECEIPTS, topics.CHAIN)
        self._ids: list[KeyframeId] = []
        self._path_is_stale, self._next_path = False, 0.0
        self._steps: queue.Queue[tuple[float, Step] | None] = queue.Queue()
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def connect(self) -> None:
        self.listen(Packet, topics.VERIFIED, self._on_step, topics.CHAIN)
        if self.config.is_metric:
            self._correction.connect()

    def tear_down(self) -> None:
        self._steps.put(None)
        self._thread.join()
        self._back_end.close()

    def _on_step(self, message: Packet) -> None:
        self._steps.put((time.monotonic(), packets.unpack(message)))

    def _serve(self) -> None:
        while True:
            try:
                item = self._steps.get(timeout=0.1)
            except queue.Empty:
                pass
            else:
                if item is None:
                    break
                self.guarded(self._process)(item[1])
                self.health.worked(item[0])
            if self._path_is_stale and time.monotonic() >= self._next_path:
                self._publish_path()
        if self._path_is_stale:
            self._publish_path()

    def _process(self, step: Step) -> None:
        receipt: Receipt = self._back_end.call("process", step)
        if step.keyframe and (outcome := receipt.outcome):
            self._ids.append(convert.keyframe_id(step.keyframe))
            ruling = outcome.ruling
            for withdrawn, closures in (True, ruling.withdrawn), (False, ruling.accepted):
                for closure in closures:
                    ends = self._ids[closure.query], self._ids[closure.match]
                    message = convert.loop_closure(closure, *ends, step.base_frame, withdrawn)
                    self._closures.publish(message)
            self._correction.update(step.odom_from_base, outcome)
            self._path_is_stale = True
        self._receipts.publish(packets.pack(receipt))

    def _publish_path(self) -> None:
        started, frame = time.monotonic(), self.config.ros.map_frame
        places = self._back_end.call("poses")
        self._places.publish(packets.pack(places))
        if self.config.is_metric:
            path = PathMessage()
            for keyframe, values in zip(self._ids, poses.to_xyz_quat(places).tolist(), strict=True):
                path.poses.append(PoseStamped(pose=convert.pose(values)))
                path.header = path.poses[-1].header
                path.header.frame_id, path.header.stamp = frame, keyframe.stamp
            self._trajectory.publish(path)
        self._path_is_stale = False
        self._next_path = started + max(PATH_PERIOD_S, (time.monotonic() - started) / PATH_DUTY)


def main() -> None:
    spin(PoseGraphNode)
