"""The pose_graph node: verified closures in; accepted closures, the path and map -> odom out."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from functools import partial

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.graph.consistency.evidence import PATIENCE
from catslam_ros.msg import LoopClosure, Packet
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.nodes.base.stage_node import StageNode, spin
from catslam_ros.nodes.outputs.correction import CorrectionPublisher
from catslam_ros.nodes.outputs.map_services import MapServices
from catslam_ros.nodes.outputs.overview import Overview
from catslam_ros.pipeline.map_server import MapServer
from catslam_ros.pipeline.worker import forked_host
from catslam_ros.records import Closure, KeyframeResult, ProcessedFrame
from catslam_ros.sensors import messages
from catslam_ros.storage import respawn_note

log = logging.getLogger(__name__)

BEHIND, MAX_WAITING = 10, 200
PATH_PERIOD_S = 0.5
PATH_DUTY = 0.05
"""A long path is slow to publish, so it is given only this share of the time."""


class PoseGraphNode(StageNode):
    """The node of the map server, which has its own thread so that TF never waits for it."""

    def __init__(self) -> None:
        super().__init__("pose_graph")
        self._jobs: queue.Queue[Callable[[], None] | None] = queue.Queue()
        self._map_services = MapServices(self, self._in_turn)

    def set_up(self) -> None:
        identity = f"{self.context.get_domain_id()} {self.get_fully_qualified_name()} {self.config}"
        note_path = respawn_note.path_for(identity) if self.config.ros.map_file else None
        self._server = self._map_services.server = MapServer(self.config, note_path)
        self._correction = CorrectionPublisher(self)
        self._correction.state.localising = self._server.localising
        self._last_closed: int | None = None
        self._base_frame = ""
        self._overview = Overview(self)
        self._closures = self.advertise(LoopClosure, topics.LOOP_CLOSURE, topics.CLOSURES)
        self._trajectory = self.advertise(Path, topics.TRAJECTORY, topics.latched())
        self._places = self.advertise(Packet, topics.PLACES, topics.latched())
        self._acks = self.advertise(Packet, topics.ACKS, topics.CHAIN)
        self._epochs = self.advertise(Packet, topics.EPOCH, topics.latched())
        self._epoch, self._path_is_stale, self._next_path = 0, False, 0.0
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def connect(self) -> None:
        self.listen(Packet, topics.VERIFIED, self._on_frame, topics.CHAIN)
        self.listen(PoseWithCovarianceStamped, topics.INITIAL_POSE, self._on_initial_pose, 1)
        self._correction.connect()

    def tick(self) -> None:
        if not self._thread.is_alive():
            raise RuntimeError("the graph's thread or process died")  # So that launch respawns us.
        if (waiting := self._jobs.qsize()) >= BEHIND and not self.config.ros.lossless:
            self.health.warn("behind", f"the graph is still optimising; {waiting} keyframes wait")
        self._correction.tick()

    def tear_down(self) -> None:
        self._map_services.server = None
        self._jobs.put(None)
        self._thread.join()
        self._server.close()

    def _on_frame(self, message: Packet) -> None:
        frame: ProcessedFrame = packets.unpack(message)
        if frame.keyframe:
            self.health.count_keyframe(frame.epoch, frame.keyframe.index)
        if self._jobs.qsize() >= MAX_WAITING:
            self.health.dropped("keyframes that came faster than the graph can take them")
        else:
            self._jobs.put(partial(self._process, frame, time.monotonic()))

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        frame, pose = message.header.frame_id, message.pose.pose
        values = messages.xyz_quat(pose.position, pose.orientation)
        if frame.lstrip("/") != self.config.ros.map_frame.lstrip("/") or not poses.is_pose(values):
            raise CatslamError(
                f"the initial pose, in '{frame}', must be a valid pose in "
                f"'{self.config.ros.map_frame}'; make that RViz's fixed frame"
            )
        where = poses.from_xyz_quat(values), self._correction.map_to_odom.odom_from_base
        self._in_turn(partial(self._server.suggest, *where))
        self._correction.request_keyframe()

    def _in_turn(self, job: Callable[[], None]) -> None:
        if self._jobs.qsize() >= MAX_WAITING:
            raise CatslamError("the graph is too busy to take this; send it again later")
        self._jobs.put(job)

    def _serve(self) -> None:
        while True:
            self._correction.state.localising = self._server.localising
            if self._epoch != self._server.epoch:
                self._correction.state.forget()
                self._announce_epoch()
            is_owed = self._path_is_stale or self._overview.is_owed
            if is_owed and time.monotonic() >= self._next_path:
                self._publish_path()
            try:
                job = self._jobs.get(timeout=0.1)
            except queue.Empty:
                continue
            if job is None:
                break
            self.guarded(job)()
        if self._path_is_stale:
            self._publish_path()

    def _announce_epoch(self) -> None:
        self._epoch, self._path_is_stale = self._server.epoch, True
        self._last_closed = None
        self._overview.restore(self._server.path)
        self._epochs.publish(packets.pack(self._epoch))

    def _process(self, frame: ProcessedFrame, arrived: float) -> None:
        if (ack := self._server.process(frame)) is None:
            return
        if ack.result:
            self._announce(frame, ack.result)
        if ack.fault:
            self.health.fail(ack.fault)
        self._acks.publish(packets.pack(ack))
        if self._epoch != self._server.epoch:  # A session was split, and the pose still holds.
            self._announce_epoch()
        self.health.worked(arrived)

    def _announce(self, frame: ProcessedFrame, result: KeyframeResult) -> None:
        self._correction.state.update(frame.stamp_ns, frame.odom_from_base, result)
        accepted, retracted = (
            [closure for closure in closures if closure.method != "given"]
            for closures in (result.closures.accepted, result.closures.withdrawn)
        )
        if accepted:
            self._log_loop(accepted[0], result.keyframe)
        for withdrawn, closures in (True, retracted), (False, accepted):
            for closure in closures:
                ends = self._server.keyframe_ids.ends(closure)
                query, match = (convert.keyframe_id(*end) for end in ends)
                self._closures.publish(
                    convert.loop_closure(closure, query, match, frame.base_frame, withdrawn)
                )
        is_new_base, self._base_frame = frame.base_frame != self._base_frame, frame.base_frame
        if frame.keyframe:
            self._overview.add(frame.keyframe, result)
        if retracted:
            text = f"withdrew {len(retracted)} closures that later ones contradict"
            self.health.warn("withdrawn", f"{text}; two places may look alike")
        self._path_is_stale |= result.kept or result.revised or is_new_base

    def _log_loop(self, first: Closure, keyframe: int) -> None:
        """One line for a whole revisit, which may give hundreds of closures."""
        last, self._last_closed = self._last_closed, keyframe
        if last is None or keyframe - last > PATIENCE:
            text = "closed a loop: keyframe %d is back at keyframe %d, by %s"
            log.info(text, first.query, first.match, first.method)

    def _publish_path(self) -> None:
        started, frame = time.monotonic(), self.config.ros.map_frame
        indices, places = self._server.poses()
        self._places.publish(packets.pack((self._epoch, indices, places)))
        if self.config.is_metric:
            anchored = self._server.anchored()  # The others have no place in the map's frame.
            indices, places = indices[anchored], places[anchored]
            stamps_ns = (self._server.keyframe_ids[i].stamp_ns for i in indices.tolist())
            self._trajectory.publish(convert.path(frame, stamps_ns, places))
        self._overview.publish(indices, places, self._base_frame)
        self._path_is_stale = False
        self._next_path = started + max(PATH_PERIOD_S, (time.monotonic() - started) / PATH_DUTY)


def main() -> None:
    with forked_host():
        spin(PoseGraphNode)
