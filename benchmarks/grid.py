"""What a keyframe costs the live grid as the map grows, and how soon a saved map's grid is sent.

    ./run python benchmarks/grid.py [MAP.catslam]...

The simulated robot has a laser and a depth camera, and drives through a row of like halls. Any
maps that are named are opened as well. A pose cannot come before its map is open, so the grid's
delay is counted from then.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import rclpy
from catslam_ros.msg import Packet
from common import argument_parser
from launched import Launched
from nav_msgs.msg import OccupancyGrid
from rclpy.signals import SignalHandlerOptions
from support.block_world import KEYFRAME_M, Block, Depth, Laser, drive, hall
from support.factories import make_keyframe

from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.mapping.floor_grids import MAX_CELLS, FloorGrids
from catslam_ros.nodes.base import topics
from catslam_ros.nodes.replay.lockstep import keep_traffic_local
from catslam_ros.offline.products import store_grid
from catslam_ros.records.closures import ClosureUpdate
from catslam_ros.records.keyframes import KeyframeCloud, OdometryEdge
from catslam_ros.records.stages import KeyframeResult, LastKeyframe, Serial
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.storage.map_writer import MapWriter
from catslam_ros.storage.vocabulary_file import read_vocabulary

HALL_M, HALLS_IN_A_ROW = 10.0, 10
TIMED_HALLS = 3


def halls(views, count):
    """Each keyframe's cloud, in a map of so many halls."""
    for number in range(count):
        row, column = divmod(number, HALLS_IN_A_ROW)
        corner = poses.from_planar(HALL_M * column, HALL_M * row, 0)
        for at, (pose, cloud) in enumerate(views):
            index = number * len(views) + at
            yield KeyframeCloud(index, index, np.eye(4), corner @ pose, at > 0, cloud)


class Growing:
    """A live grid, which is given one keyframe after another as the mapper gives them."""

    def __init__(self, views, count):
        self.parts = list(halls(views, count + TIMED_HALLS))
        self.size = count * len(views)
        self.costs_ms = []
        self._poses = np.array([part.map_from_base for part in self.parts])
        self._grids = FloorGrids(Config().mapping, MAX_CELLS)
        for part in self.parts[: self.size]:
            self._grids.add(part)
        self._draw(self.size)
        self._grids.grid()

    def _draw(self, count):
        self._grids.move(np.arange(count), self._poses[:count])
        self._grids.builder.draw_all()

    def step(self):
        count = self.size + len(self.costs_ms)
        started_s = time.process_time()
        self._grids.add(self.parts[count])
        self._draw(count + 1)
        drawn_s = time.process_time()
        self._grids.grid()
        self.costs_ms.append(1e3 * np.diff([started_s, drawn_s, time.process_time()]))


def update_costs(views, count):
    """The two maps take turns, so that both meet the same load."""
    maps = Growing(views, count), Growing(views, 10 * count)
    for _ in range(TIMED_HALLS * len(views)):
        for growing in maps:
            growing.step()
    small, large = (np.mean(growing.costs_ms, axis=0) for growing in maps)
    for growing, (update_ms, whole_ms) in zip(maps, (small, large), strict=True):
        print(
            f"{growing.size} keyframes: an update takes {update_ms:.2f} ms, and putting the whole "
            f"grid together for a message {whole_ms:.2f} ms"
        )
    print(f"ten times the map: {large[0] / small[0]:.2f} times the cost of an update")


def write_map(path, parts):
    writer = MapWriter(path, Config(), read_vocabulary().identity)
    last = None
    for part in parts:
        pose = part.map_from_base
        keyframe = make_keyframe(part.index, pose, stamp_ns=10**9 + part.index, cloud=part.cloud)
        edge = last and OdometryEdge(
            last.index, poses.invert(last.map_from_base) @ pose, 1e-4 * np.eye(6)
        )
        result = KeyframeResult(
            part.index, ClosureUpdate(), pose, np.eye(6), False, odometry_edge=edge
        )
        writer.add(keyframe, result, LastKeyframe.of(keyframe, Serial()))
        last = part
    writer.close()


def first_grid(node, path, name):
    times_s = {}
    wanted = (Packet, topics.POSES), (OccupancyGrid, topics.MAP)
    subscriptions = [
        node.create_subscription(
            kind,
            topic,
            lambda _, t=topic: times_s.setdefault(t, time.monotonic()),
            topics.latched(),
        )
        for kind, topic in wanted
    ]
    started_s = time.monotonic()
    with Launched("generic", f"map:={path}", "localize:=true", "scan:=scan", "image:=none") as run:
        while len(times_s) < len(wanted):
            run.check()
            rclpy.spin_once(node, timeout_sec=0.2)
    for subscription in subscriptions:
        node.destroy_subscription(subscription)
    open_s, grid_s = (times_s[topic] - started_s for _, topic in wanted)
    print(f"{name}: open after {open_s:.1f} s, and its grid came {grid_s - open_s:.1f} s later")


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("maps", metavar="MAP.catslam", type=Path, nargs="*")
    options = parser.parse_args()
    use_one_thread()
    keep_traffic_local()
    world = [*hall(), Block((3.4, 4.6), (0.6, 1.4), (0, 0.5))]
    sensors = [Laser(), Depth(width_px=320)]
    views = drive(world, sensors, to_m=KEYFRAME_M * (1 if options.quick else 14))
    count = 1 if options.quick else 20
    update_costs(views, count)
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("grid_benchmark")
    with tempfile.TemporaryDirectory() as folder:
        for size in [count] if options.quick else [count, 10 * count]:
            write_map(path := Path(folder, f"{size}.catslam"), halls(views, size))
            name = f"{size * len(views)} keyframes"
            if not options.quick:
                first_grid(node, path, f"{name}, with no grid kept, as in an earlier format")
            store_grid(path, Config())
            first_grid(node, path, name)
    for path in options.maps:
        first_grid(node, path.resolve(), path)
    rclpy.shutdown()


if __name__ == "__main__":
    main()
