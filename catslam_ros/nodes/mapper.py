"""The mapper node: dense stereo, and the cloud and grid of the map. No other node waits for it."""

import array
import os
import time
from collections import deque
from dataclasses import replace

import numpy as np
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from catslam_ros.arrays import Array, Pose
from catslam_ros.geometry.clouds import Cloud
from catslam_ros.live.map_source import REVISITS_PAGE
from catslam_ros.mapping.dense_stereo import stereo_cloud
from catslam_ros.mapping.grid import Grid
from catslam_ros.mapping.live_map import LiveMap
from catslam_ros.mapping.map_cloud import MapCloud
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import convert, packets, topics
from catslam_ros.nodes.base.map_client import MapClient
from catslam_ros.nodes.base.stage_node import TICK_S, StageNode, spin
from catslam_ros.records.events import RectifiedPair
from catslam_ros.records.keyframes import KeyframeSummary, Revisit
from catslam_ros.records.stages import Acknowledgement
from catslam_ros.storage.label_file import read_label_model

DUTY = 0.3
"""The share of one core that all of its work may take."""
PUBLISH_PERIOD_S, PUBLISH_DUTY = 1.0, 0.05
MAX_WAITING, MAX_RECTIFIED_PAIRS = 5, 50


class MapperNode(StageNode):
    """The node that draws the map, within a budget of CPU time."""

    def __init__(self) -> None:
        super().__init__("mapper")

    def set_up(self) -> None:
        model_file = self.config.mapping.label_model
        self._model = read_label_model(model_file) if model_file else None
        self._map = MapClient(self, "mapper")
        self._rectified_pairs: dict[int, RectifiedPair | None] = {}
        self._waiting: deque[tuple[float, Acknowledgement]] = deque()
        self._news: tuple[int, Array, Pose, Array] | None = None
        self._credit_s = self._next_publication = self._news_arrived = 0.0
        self._has_shown = False
        self._start_over(0)
        self._cloud = self.advertise(PointCloud2, topics.CLOUD_MAP, topics.latched())
        self._grid = self.advertise(OccupancyGrid, topics.MAP, topics.latched())
        self._mapped = self.advertise(Packet, topics.MAPPED, topics.CHAIN)

    def connect(self) -> None:
        self.listen(
            Packet,
            topics.RECTIFIED_PAIRS,
            self._on_rectified_pair,
            topics.rectified_pairs(self.config.ros.lossless),
        )
        self.listen(Packet, topics.ACKS, self._on_ack, topics.CHAIN)
        self.listen(Packet, topics.PLACES, self._on_places, topics.latched())

    def tear_down(self) -> None:
        self._map.close()

    def tick(self) -> None:
        if not self._generation and not self._news:
            self.health.warn(
                "graph", "waiting for pose_graph, which holds the map", quiet=self.is_starting
            )
        self._report_backlog()
        self._credit_s = min(self._credit_s, 0) + DUTY * TICK_S
        busy = True
        while busy and self._credit_s > 0:
            started_s = time.thread_time()
            busy = (
                self._match()
                or self._follow()
                or self._fetch()
                or self._fetch_revisits()
                or self._publish()
                or self._draw()
            )
            self._credit_s -= time.thread_time() - started_s

    def _report_backlog(self) -> None:
        """Its time is rationed, so a backlog is usual after a large map was opened or has moved."""
        if self._live.is_whole:
            self._whole_at = time.monotonic()
        self.health.queued("keyframes to draw", self._live.undrawn, self._whole_at, quiet=True)
        for what, queue in ("stereo pairs", self._waiting), ("clouds to fetch", self._unfetched):
            if queue:
                self.health.queued(what, len(queue), queue[0][0], quiet=True)

    def _start_over(self, generation: int) -> None:
        self._generation, self._live = generation, LiveMap(self.config.mapping)
        self._last: KeyframeSummary | None = None
        self._unfetched: deque[tuple[float, int]] = deque()
        self._last_revisit, self._has_revisits = -1, True
        self._is_stale = False

    def _on_rectified_pair(self, message: Packet) -> None:
        stamp_ns, self._rectified_pairs[stamp_ns] = packets.unpack(message)
        if len(self._rectified_pairs) > MAX_RECTIFIED_PAIRS:
            del self._rectified_pairs[next(iter(self._rectified_pairs))]
        self._keep_pace()

    def _on_ack(self, message: Packet) -> None:
        ack: Acknowledgement = packets.unpack(message)
        lossless = self.config.ros.lossless
        self._has_revisits |= bool(ack.result and ack.result.nearest)
        if ack.result and (lossless or self._rectified_pairs.get(ack.stamp_ns)):
            self._waiting.append((self.health.arrival, ack))
        if not lossless and len(self._waiting) > MAX_WAITING:
            self._waiting.popleft()
            self.health.dropped("stereo pairs that came faster than they can be matched")
        self._keep_pace()

    def _on_places(self, message: Packet) -> None:
        if self._news is None:
            self._news_arrived = self.health.arrival
        self._news = packets.unpack(message)

    def _keep_pace(self) -> None:
        """A replay waits for dense stereo, so there it is not rationed."""
        while self.config.ros.lossless and self._match():
            pass

    def _match(self) -> bool:
        if not self._waiting:
            return False
        if self.config.ros.lossless and self._waiting[0][1].stamp_ns not in self._rectified_pairs:
            return False
        arrived, ack = self._waiting.popleft()
        pair, result = self._rectified_pairs.pop(ack.stamp_ns, None), ack.result
        if pair and result and (result.kept or result.nearest) and (cloud := stereo_cloud(pair)):
            if ack.generation != self._generation:
                self._start_over(ack.generation)
            if result.nearest:
                revisit = Revisit(result.keyframe, result.nearest, cloud)
                self._map.add_revisit(ack.generation, revisit)
                self._live.add_revisit(replace(revisit, cloud=self._labelled(cloud)))
            else:
                self._map.add_stereo_cloud(ack.generation, result.keyframe, cloud)
                self._live.add(result.keyframe, self._labelled(cloud))
            self.health.worked(arrived)
        self._mapped.publish(packets.pack(ack.stamp_ns))
        return True

    def _follow(self) -> bool:
        """Take the graph's newest poses, once the last ones have been drawn and shown."""
        if self._news is None:
            return False
        generation, indices, map_from_base, anchored = self._news
        if generation != self._generation:
            self._start_over(generation)
        elif self._unfetched or self._is_stale:
            return False
        last = self._last.index if self._last else -1
        if len(indices) and last < indices[-1] and (page := self._map.places_after(last)):
            self._last = page[-1]
            self._unfetched.extend((self._news_arrived, place.index) for place in page)
            if page[-1].index < indices[-1]:
                return True
        self._live.move(dict(zip(indices[anchored].tolist(), map_from_base[anchored], strict=True)))
        self._news = None
        self._is_stale = not len(indices) and self._has_shown
        return True

    def _fetch(self) -> bool:
        if not self._unfetched:
            return False
        arrived, index = self._unfetched[0]
        if index not in self._live and (cloud := self._map.cloud(index)):
            self._live.add(index, self._labelled(cloud))
            self.health.worked(arrived)
        self._unfetched.popleft()
        return True

    def _fetch_revisits(self) -> bool:
        if not (self._has_revisits and self._last):
            return False
        page = self._map.revisits_after(self._last_revisit)
        for revisit in page:
            self._live.add_revisit(replace(revisit, cloud=self._labelled(revisit.cloud)))
            self._last_revisit = revisit.index
        self._has_revisits = len(page) == REVISITS_PAGE
        return True

    def _labelled(self, cloud: Cloud) -> Cloud:
        return self._model.labelled(cloud) if self._model else cloud

    def _draw(self) -> bool:
        if self._is_stale and self._live.is_whole:
            return False  # The next step may begin a redraw, so this one is shown first.
        drew = self._live.draw_next()
        self._is_stale |= drew
        return drew

    def _publish(self) -> bool:
        started = time.monotonic()
        if not (self._is_stale and self._live.is_whole and started >= self._next_publication):
            return False
        stamp_ns = self._last.stamp_ns if self._last else 0
        header, drawing = convert.header(stamp_ns, self.config.ros.map_frame), self._live.drawing
        self._cloud.publish(_cloud_message(header, drawing.points.cloud(), self._model is not None))
        self._grid.publish(_grid_message(header, drawing.cells.grid()))
        self._is_stale, self._has_shown = False, True
        spent_s = time.monotonic() - started
        self._next_publication = started + max(PUBLISH_PERIOD_S, spent_s / PUBLISH_DUTY)
        return True


def _cloud_message(header: Header, cloud: MapCloud, labelled: bool) -> PointCloud2:
    # PCL and RViz read a colour as the bytes of a float: blue, green, red and one to spare.
    packed = np.c_[cloud.colours[:, ::-1], np.zeros(len(cloud), np.uint8)]
    return convert.point_cloud(
        header,
        cloud.points.astype(np.float32),
        rgb=np.ascontiguousarray(packed).view("<f4")[:, 0],
        intensity=np.nan_to_num(cloud.reflectance),
        **({"label": cloud.labels} if labelled else {}),
    )


def _grid_message(header: Header, grid: Grid) -> OccupancyGrid:
    message = OccupancyGrid(header=header, data=array.array("b", grid.cells.tobytes()))
    message.info.map_load_time, message.info.resolution = header.stamp, grid.cell_m
    message.info.height, message.info.width = grid.cells.shape
    message.info.origin = convert.pose((*grid.corner_m, 0, 0, 0, 0, 1))
    return message


def main() -> None:
    os.nice(10)  # On a busy computer, closing loops comes first.
    spin(MapperNode)
