"""The pose_graph node: verified closures in; accepted closures, the path and map -> odom out."""

import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from functools import partial

from geometry_msgs.msg import PoseWithCovarianceStamped

from catslam_ros.errors import CatslamError
from catslam_ros.geometry import poses
from catslam_ros.graph.consistency.evidence import PATIENCE
from catslam_ros.live import backlog, restart_state
from catslam_ros.live.map_server import MapServer
from catslam_ros.live.worker import forked_host
from catslam_ros.localisation.drives import Drives
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.nodes.base.stage_node import next_publication, spin
from catslam_ros.nodes.outputs.closures import ClosurePublisher
from catslam_ros.nodes.outputs.earth import EarthOutputs
from catslam_ros.nodes.outputs.last_stage import PATH_PERIOD_S, LastStageNode
from catslam_ros.nodes.outputs.map_services import MapServices
from catslam_ros.nodes.outputs.overview import Overview
from catslam_ros.odometry.sources import source_of
from catslam_ros.records import refusals
from catslam_ros.records.closures import Closure
from catslam_ros.records.stages import DescribedFrame, GraphPoses, KeyframeResult, VerifiedFrame
from catslam_ros.runtime.faults import WITHDRAWAL_WARNING
from catslam_ros.sensors import messages
from catslam_ros.storage.map_reader import MapReader

log = logging.getLogger(__name__)

MAX_REQUESTS = 200
MAX_KEYFRAMES = 1000
"""That may wait in the queue. Late keyframes are shed, so only a stalled graph has so many."""


class PoseGraphNode(LastStageNode):
    """The node of the map server, which has its own thread so that TF never waits for it."""

    def __init__(self) -> None:
        super().__init__("pose_graph")
        self._jobs: queue.Queue[Callable[[], None] | None] = queue.Queue()
        self._map_services = MapServices(self, self._enqueue)

    def set_up(self) -> None:
        name = f"{self.context.get_domain_id()} {self.get_fully_qualified_name()}"
        has_file = bool(self.config.ros.map_file)
        state_path = restart_state.path_for(f"{name} {self.config}") if has_file else None
        super().set_up()
        self._map_services.in_flight = self._in_flight
        self._server = self._map_services.server = MapServer(self.config, state_path)
        self._correction.state.localising = self._server.localising
        self._last_closed: int | None = None
        self._base_frame = self.config.ros.base_frame.lstrip("/") or "base_link"
        """A guess, until the first keyframe."""
        self._has_base = False
        self._arrivals: deque[float] = deque()
        """Of the frames among the jobs."""
        self._overview = Overview(self)
        self._earth = EarthOutputs(self)
        self._correction.on_odometry = self._earth.publish
        self._drives = Drives()
        self._refusals = refusals.RefusalCounter()
        self._show_refusals()
        journal = restart_state.path_for(name)
        self._closures = ClosurePublisher(self, journal and journal.with_suffix(".closures"))
        self._poses = self.advertise(Packet, topics.POSES, topics.latched())
        self._generations = self.advertise(Packet, topics.GENERATION, topics.latched())
        self._levels_images = self.advertise(Packet, topics.LEVELS_IMAGES, topics.latched())
        self._generation = 0
        self._path_is_stale = False
        self._next_path = 0.0
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def connect(self) -> None:
        self.listen(Packet, topics.VERIFIED, self._on_frame, topics.CHAIN)
        self.listen(PoseWithCovarianceStamped, topics.INITIAL_POSE, self._on_initial_pose, 1)
        super().connect()

    def tick(self) -> None:
        if not self._thread.is_alive():
            raise RuntimeError("the graph's thread or process died")  # So that launch respawns us.
        if waiting := tuple(self._arrivals):
            what = "keyframes, as the graph is still optimising"
            self.health.queued(what, len(waiting), waiting[0])
        self._correction.tick()
        self._earth.tick()

    def tear_down(self) -> None:
        self._map_services.server = None
        self._jobs.put(None)
        self._thread.join()
        self._earth.close()
        self._server.close()
        for line in refusals.summary_lines(self._refusals.counts):
            log.info("%s", line)
        if not self._server.localising:
            self._warn_of_left_out()

    def _on_frame(self, message: Packet) -> None:
        verified: VerifiedFrame = packets.unpack(message)
        if keyframe := verified.frame.keyframe:
            self.health.count_keyframe(verified.detection.generation, keyframe.index)
        if len(self._arrivals) >= MAX_KEYFRAMES and not self.config.ros.lossless:
            self.health.dropped("keyframes that came faster than the graph can take them")
        else:
            self._arrivals.append(self.health.arrival)
            self._jobs.put(partial(self._process, verified))

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        frame = message.header.frame_id
        pose = message.pose.pose
        values = messages.xyz_quat(pose.position, pose.orientation)
        if frame.lstrip("/") != self.config.ros.map_frame.lstrip("/") or not poses.is_pose(values):
            raise CatslamError(
                f"the initial pose, in '{frame}', must be a valid pose in "
                f"'{self.config.ros.map_frame}'; make that RViz's fixed frame"
            )
        where = poses.from_xyz_quat(values), self._correction.map_to_odom.odom_from_base
        self._enqueue(partial(self._server.suggest, *where))
        self._correction.request_keyframe()

    def _enqueue(self, job: Callable[[], None]) -> None:
        if self._jobs.qsize() - len(self._arrivals) >= MAX_REQUESTS:
            raise CatslamError("the graph is too busy to take this; send it again later")
        self._jobs.put(job)

    def _serve(self) -> None:
        while True:
            self._map_services.serve()
            self._correction.state.localising = self._server.localising
            if self._generation != self._server.generation:
                self._correction.state.forget()
                self._earth.forget()
                self._announce_generation()
            is_due = self._path_is_stale or self._overview.is_due
            if is_due and time.monotonic() >= self._next_path:
                self.guarded(self._publish_path)()
            try:
                job = self._jobs.get(timeout=0.1)
            except queue.Empty:
                continue
            if job is None:
                break
            self.guarded(job)()
        self._map_services.serve(is_ending=True)
        if self._generation != self._server.generation:
            self._announce_generation()
        if self._path_is_stale:
            self._publish_path()

    def _announce_generation(self) -> None:
        self._generation = self._server.generation
        self._path_is_stale = True
        self._last_closed = None
        if done := self._server.progress().done:
            self._in_flight.take(done)
        self._generations.publish(packets.pack(self._generation))
        self.guarded(self._read_map)()

    def _read_map(self) -> None:
        with closing(MapReader(self._server.path)) as saved:
            self._drives = Drives(saved.summaries())
            closures = saved.closures()
            self._levels_images.publish(packets.pack(saved.levels_images()))
        self._overview.restore(closures)
        self._closures.restore(closures, self._server.keyframe_ids, self._base_frame)

    def _process(self, verified: VerifiedFrame) -> None:
        frame = verified.frame
        count = len(self._arrivals)
        arrived = self._arrivals.popleft()
        is_late = backlog.is_behind(count, arrived) and not self.config.ros.lossless
        if frame.base_frame != self._base_frame:
            self._base_frame = frame.base_frame
            self._path_is_stale = True
            self._closures.restore(
                self._server.closures(), self._server.keyframe_ids, self._base_frame
            )
        taken = verified.shed() if is_late else verified
        if (ack := self._server.process(taken)) is None:
            return
        if is_late and not verified.detection.was_shed:
            self.health.shed()
        if ack.result:
            self._announce(frame, ack.result)
            self._refusals.add(taken, ack.result)
            self._show_refusals()
        self._acknowledge(frame.serial, ack)
        # After a kidnap has split a session, the pose still holds.
        if self._generation != self._server.generation:
            self._announce_generation()
        self.health.worked(arrived)

    def _show_refusals(self) -> None:
        for standing, counts in self._refusals.counts.items():
            self.health.show(f"refused_{standing}", refusals.listed(counts), is_urgent=False)

    def _announce(self, frame: DescribedFrame, result: KeyframeResult) -> None:
        self._correction.state.update(frame.stamp_ns, frame.odom_from_base, result)
        self._earth.update(frame, result)
        accepted, withdrawn = (
            [closure for closure in closures if closure.method != "given"]
            for closures in (result.closures.accepted, result.closures.withdrawn)
        )
        if accepted:
            self._log_loop(accepted[0], result.keyframe)
        self._closures.update(result.closures, self._server.keyframe_ids, self._base_frame)
        self._overview.add(result, self._server.keyframe_ids)
        if frame.keyframe:
            self._drives.add(frame.keyframe, result)
        if withdrawn:
            self.health.warn("withdrawn", WITHDRAWAL_WARNING % len(withdrawn))
        self._path_is_stale |= result.kept or result.revised or not self._has_base
        self._has_base = True

    def _log_loop(self, first: Closure, keyframe: int) -> None:
        """One line for a whole revisit, which may give hundreds of closures."""
        last = self._last_closed
        self._last_closed = keyframe
        if last is None or keyframe - last > PATIENCE:
            text = "closed a loop: keyframe %d is back at keyframe %d, by %s"
            log.info(text, first.query, first.match, first.method)

    def _publish_path(self) -> None:
        started = time.monotonic()
        frame = self.config.ros.map_frame
        (indices, relaxed) = self._server.poses()
        anchored = self._server.anchored()
        stamp_ns = self._server.keyframe_ids[indices[-1]].stamp_ns if len(indices) else 0
        graph = GraphPoses(self._generation, indices, relaxed, anchored, stamp_ns)
        self._poses.publish(packets.pack(graph))
        if source_of(self.config).is_metric:  # The others have no place in the map's frame.
            indices = indices[anchored]
            relaxed = relaxed[anchored]
        drives = self._drives.through(indices, relaxed)
        if source_of(self.config).is_metric:
            # A Path cannot have a break, so it holds only the latest drive.
            stamps_ns, map_from_base = drives[-1][:2] if drives else (indices, relaxed)
            self._trajectory.publish(convert.path(frame, stamps_ns, map_from_base))
        self._overview.publish(indices, relaxed, drives, self._base_frame if self._has_base else "")
        self._path_is_stale = False
        self._next_path = next_publication(started, PATH_PERIOD_S)


def main() -> None:
    with forked_host():
        spin(PoseGraphNode)
