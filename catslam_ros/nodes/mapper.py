"""The mapper node: dense stereo, and the cloud and grid of the map. No other node waits for it."""

import array
import itertools
import os
import time
from collections import deque

import numpy as np
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from catslam_ros.geometry import poses
from catslam_ros.mapping.map_cloud import MapCloud
from catslam_ros.msg import Packet
from catslam_ros.nodes.base import convert, map_client, packets, topics
from catslam_ros.nodes.base.stage_node import TICK_S, StageNode, next_publication, spin
from catslam_ros.pipeline.mapper import Mapper
from catslam_ros.records.events import RectifiedPair
from catslam_ros.records.grids import Grid
from catslam_ros.records.stages import Acknowledgement

DUTY = 0.3
"""The share of one core that all of its work may take."""
PUBLISH_PERIOD_S = 1.0
STORE_PERIOD_S = 5.0
MAX_WAITING = 5
MAX_RECTIFIED_PAIRS = 50


class MapperNode(StageNode):
    """The node that draws the map, within a budget of CPU time."""

    def __init__(self) -> None:
        super().__init__("mapper")

    def set_up(self) -> None:
        self._map = map_client.connect(self, "mapper")
        self._stage = Mapper(self.config.mapping, self._map)
        self._rectified_pairs: dict[int, tuple[RectifiedPair, ...]] = {}
        self._waiting: deque[tuple[float, Acknowledgement]] = deque()
        self._turns = itertools.count()
        self._credit_s = self._next_grid = self._next_cloud = self._next_store = 0.0
        self._behind_since = self._whole_at = time.monotonic()
        self._cloud = self.advertise(PointCloud2, topics.CLOUD_MAP, topics.latched())
        self._grid = self.advertise(OccupancyGrid, topics.MAP, topics.latched())
        self._mapped = self.advertise(Packet, topics.MAPPED, topics.CHAIN)

    def connect(self) -> None:
        profile = topics.rectified_pairs(self.config.ros.lossless)
        self.listen(Packet, topics.RECTIFIED_PAIRS, self._on_rectified_pair, profile)
        self.listen(Packet, topics.ACKS, self._on_ack, topics.CHAIN)
        self.listen(Packet, topics.POSES, self._on_poses, topics.latched())

    def tear_down(self) -> None:
        self._map.close()

    def tick(self) -> None:
        stage = self._stage
        if not stage.generation:
            self.await_map()
        self._report_backlog()
        # A planner waits for a map's first grid, so that alone is not rationed.
        duty = DUTY if stage.shown_generation == stage.generation else 1.0
        self._credit_s = min(self._credit_s, 0) + duty * TICK_S
        steps = [self._show_grid, stage.follow, self._fetch, stage.draw_grid, self._store_grid]
        # Dense stereo could fill the whole budget, so every third tick it comes after the grid.
        steps.insert(0 if next(self._turns) % 3 else len(steps), self._match)
        if self._cloud.get_subscription_count():
            steps += self._show_cloud, stage.draw_cloud
        is_busy = True
        while is_busy and self._credit_s > 0:
            started_s = time.thread_time()
            is_busy = any(step() for step in steps)
            self._credit_s -= time.thread_time() - started_s

    def _report_backlog(self) -> None:
        """Its time is rationed, so a backlog is usual after a large map was opened or has moved."""
        undrawn = self._stage.grids.builder.undrawn
        if not undrawn:
            self._whole_at = time.monotonic()
        if not self._stage.is_behind:
            self._behind_since = time.monotonic()
        self.health.queued("keyframes to draw", undrawn, self._whole_at, quiet=True)
        self.health.queued("clouds to fetch", self._stage.unfetched, self._behind_since, quiet=True)
        if self._waiting:
            self.health.queued("stereo pairs", len(self._waiting), self._waiting[0][0], quiet=True)

    def _on_rectified_pair(self, message: Packet) -> None:
        stamp_ns, self._rectified_pairs[stamp_ns] = packets.unpack(message)
        if len(self._rectified_pairs) > MAX_RECTIFIED_PAIRS:
            del self._rectified_pairs[next(iter(self._rectified_pairs))]
        self._keep_pace()

    def _on_ack(self, message: Packet) -> None:
        ack: Acknowledgement = packets.unpack(message)
        lossless = self.config.ros.lossless
        if ack.result:
            self._stage.add_result(ack.generation, ack.result)
        if ack.result and (lossless or self._rectified_pairs.get(ack.stamp_ns)):
            self._waiting.append((self.health.arrival, ack))
        if not lossless and len(self._waiting) > MAX_WAITING:
            self._waiting.popleft()
            self.health.dropped("stereo pairs that came faster than they can be matched")
        self._keep_pace()

    def _on_poses(self, message: Packet) -> None:
        self._stage.add_poses(packets.unpack(message))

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
        pairs = self._rectified_pairs.pop(ack.stamp_ns, ())
        if ack.result and self._stage.add_pairs(ack.generation, ack.result, pairs):
            self.health.worked(arrived)
        self._mapped.publish(packets.pack(ack.stamp_ns))
        return True

    def _fetch(self) -> bool:
        if has_worked := self._stage.fetch():
            self.health.worked(self._behind_since)
        return has_worked

    def _show_grid(self) -> bool:
        stage = self._stage
        started = time.monotonic()
        grid = started >= self._next_grid and (stage.take_grid() or stage.take_stored_grid())
        if grid:
            self._grid.publish(_grid_message(self._header(), grid))
            self._next_grid = next_publication(started, PUBLISH_PERIOD_S)
        return bool(grid)

    def _store_grid(self) -> bool:
        """A replay's map must not depend on timing, so `catslam run` stores its grid at the end."""
        started = time.monotonic()
        if self.config.ros.lossless or started < self._next_store or not self._stage.store_grid():
            return False
        self._next_store = next_publication(started, STORE_PERIOD_S)
        return True

    def _show_cloud(self) -> bool:
        stage = self._stage
        started = time.monotonic()
        if not (stage.is_cloud_unshown and stage.cloud.is_whole and started >= self._next_cloud):
            return False
        cloud = stage.cloud.points.cloud()
        self._cloud.publish(_cloud_message(self._header(), cloud, stage.model is not None))
        stage.is_cloud_unshown = False
        self._next_cloud = next_publication(started, PUBLISH_PERIOD_S)
        return True

    def _header(self) -> Header:
        return convert.header(self._stage.stamp_ns, self.config.ros.map_frame)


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
    message.info.map_load_time = header.stamp
    message.info.resolution = grid.cell_m
    message.info.height, message.info.width = grid.cells.shape
    map_from_corner = poses.invert(grid.level_from_map) @ poses.from_planar(*grid.corner_m, 0)
    message.info.origin = convert.pose(poses.to_xyz_quat(map_from_corner).tolist())
    return message


def main() -> None:
    os.nice(10)  # On a busy computer, closing loops comes first.
    spin(MapperNode)
