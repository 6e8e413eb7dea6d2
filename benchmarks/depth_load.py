"""The live nodes under a simulated robot with wheels and an 848x480 depth camera at 30 Hz.

Run it with ./run. The first run renders one lap, 3 GB, into the temporary folder. The last grid
that the mapper published is compared with the true floor plan. `--rear-and-laser` adds a 640x480
depth camera at 30 Hz, which looks back and down and is out of step, and a laser at 10 Hz.
`--quick` has them too.
"""

import array
import itertools
import time
from dataclasses import replace

import cv2
import numpy as np
import rclpy
from common import argument_parser, cache_path, drive_start
from launched import Launched
from live_load import laps, latency, measure
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import CameraInfo, Image, LaserScan
from support.floor_plan import compare, floor_plan
from tf2_msgs.msg import TFMessage

from catslam_ros import simulation
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.dds import make_room_for_images
from catslam_ros.nodes.replay.lockstep import keep_traffic_local
from catslam_ros.records.events import DepthFrame
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.sensors.calibration import given_mounts
from catslam_ros.sensors.depth_units import in_millimetres
from catslam_ros.simulation.range_sensors import depth_image
from catslam_ros.simulation.scenarios import realsense, simulate

IMAGE, DEPTH, FRAME = "camera/color", "camera/aligned_depth_to_color", "camera_optical_frame"
REAR, SCAN = "rear/depth", "scan"
REAR_LENS = replace(realsense(640, 480).left, mount=given_mounts(["_ -0.15 0 0.45 0 15 180"])["_"])
REAR_LAG_NS = 15_000_000
LASER_MOUNT = 0.0, 0.0, 0.3, 0.0, 0.0, 0.0, 1.0
BEAMS_RAD = np.linspace(-np.pi, np.pi, 720, endpoint=False)
FRAMES_A_SCAN = 3


def rendered_lap(drive):
    """Each frame's grey image and its depth in millimetres, as one row of bytes."""
    path = cache_path(f"turtlebot-{len(drive)}", simulation)
    if not path.exists():
        print(f"rendering one lap into {path}", flush=True)
        with (draft := path.with_suffix(".unfinished")).open("wb") as file:
            for event in drive.events():
                if isinstance(event, DepthFrame):
                    file.write(event.left.tobytes() + in_millimetres(event.depth_m).tobytes())
        draft.rename(path)
    return np.memmap(path, np.uint8, "r").reshape(len(drive), -1)


def rendered_rear(drive):
    """Its depth in millimetres, at half size, since rendering is slow and the load is the same."""
    path = cache_path(f"turtlebot-rear-{len(drive)}", simulation)
    lens = REAR_LENS.scaled(REAR_LENS.width // 2, REAR_LENS.height // 2)
    if not path.exists():
        print(f"rendering the rear camera into {path}", flush=True)
        with (draft := path.with_suffix(".unfinished")).open("wb") as file:
            for index, pose in enumerate(drive.truth_at(drive.stamps_ns - REAR_LAG_NS)):
                depth_m = depth_image(drive.world, lens, pose, drive.time_s(index), index)
                file.write(in_millimetres(depth_m).tobytes())
        draft.rename(path)
    return np.memmap(path, np.uint16, "r").reshape(len(drive), lens.height, lens.width)


def depth_message(info):
    depth = Image(header=info.header, height=info.height, width=info.width, encoding="16UC1")
    depth.step = 2 * info.width
    depth.data = array.array("B", bytes(2 * info.width * info.height))
    return depth


class RearAndLaser:
    """The publishers of a second depth camera and of a laser."""

    def __init__(self, node, drive):
        self._lap = rendered_rear(drive)
        rays = np.column_stack([np.cos(BEAMS_RAD), np.sin(BEAMS_RAD), 0 * BEAMS_RAD])
        places = drive.truth[::FRAMES_A_SCAN] @ poses.from_xyz_quat(LASER_MOUNT)
        self._ranges_m = [drive.world.ranges_m(place, rays, 0.0) for place in places]
        self._rng = np.random.default_rng(1)
        self._info = convert.camera_info(REAR_LENS, 0, "rear_optical_frame")
        self._depth = depth_message(self._info)
        self._scan = LaserScan(header=convert.header(0, "laser"), range_max=12.0)
        self._scan.angle_min = BEAMS_RAD[0]
        self._scan.angle_increment = BEAMS_RAD[1] - BEAMS_RAD[0]
        self.mounts = {"rear_optical_frame": REAR_LENS.mount, "laser": LASER_MOUNT}
        self.sensors = [
            node.create_publisher(CameraInfo, topics.camera_info(REAR), 5),
            node.create_publisher(Image, topics.image(REAR), 5),
            node.create_publisher(LaserScan, SCAN, 5),
        ]

    def publish(self, now_ns, index):
        pixels = np.frombuffer(self._depth.data, np.uint16).reshape(REAR_LENS.height, -1)
        cv2.resize(self._lap[index], pixels.shape[::-1], pixels, interpolation=cv2.INTER_NEAREST)
        self._info.header.stamp = convert.time(now_ns - REAR_LAG_NS)
        messages = [self._info, self._depth]
        if index % FRAMES_A_SCAN == 0:
            noise_m = self._rng.normal(0, 0.01, len(BEAMS_RAD))
            self._scan.ranges = array.array("f", self._ranges_m[index // FRAMES_A_SCAN] + noise_m)
            self._scan.header.stamp = convert.time(now_ns)
            messages.append(self._scan)
        for publisher, message in zip(self.sensors, messages, strict=False):
            publisher.publish(message)


class Turtlebot:
    """The publishers of a RealSense's rgb8 and 16UC1, and of wheels. Messages are refilled."""

    def __init__(self, node, drive, more):
        self._more = more
        self._drive, self._lap, lens = drive, rendered_lap(drive), drive.stereo.left
        self._shape, self._rng = (lens.height, lens.width), np.random.default_rng(0)
        self._noise = self._rng.integers(0, 2, 2 * lens.height * lens.width, np.uint8)
        self.sent, self.late_s = {}, 0.0
        self._info = convert.camera_info(lens, 0, FRAME)
        self._image = convert.image(np.zeros((*self._shape, 3), np.uint8), self._info.header)
        self._depth = depth_message(self._info)
        self.sensors = [
            node.create_publisher(Odometry, topics.ODOMETRY, 50),
            *(node.create_publisher(CameraInfo, topics.camera_info(n), 5) for n in (IMAGE, DEPTH)),
            *(node.create_publisher(Image, topics.image(name), 5) for name in (IMAGE, DEPTH)),
            *(more.sensors if more else ()),
        ]
        self._static = node.create_publisher(TFMessage, topics.TF_STATIC, topics.latched())
        mounts = {FRAME: lens.mount} | (more.mounts if more else {})
        links = [convert.transform(0, "base_link", *mount) for mount in mounts.items()]
        self._static.publish(TFMessage(transforms=links))

    def play(self, seconds, rate):
        rows = zip(self._drive.stamps_ns[:-1].tolist(), itertools.count(), strict=False)
        for now_ns, (index,), odom_from_lap, late_s in laps(self._drive, list(rows), seconds, rate):
            self.late_s = max(self.late_s, late_s)
            self._publish(now_ns, self._lap[index], odom_from_lap @ self._drive.odometry[index])
            if self._more:
                self._more.publish(now_ns, index)

    def _publish(self, now_ns, row, odom_from_base):
        self.sent[now_ns], pixels = time.monotonic(), len(row) // 3
        grey = row[:pixels] ^ self._noise[self._rng.integers(pixels) :][:pixels]
        colour = np.frombuffer(self._image.data, np.uint8).reshape(*self._shape, 3)
        cv2.cvtColor(grey.reshape(self._shape), cv2.COLOR_GRAY2RGB, colour)
        np.frombuffer(self._depth.data, np.uint8)[:] = row[pixels:]
        self._info.header.stamp = convert.time(now_ns)
        wheels = convert.odometry(now_ns, "odom", "base_link", poses.to_xyz_quat(odom_from_base))
        messages = wheels, self._info, self._info, self._image, self._depth
        for publisher, message in zip(self.sensors, messages, strict=False):
            publisher.publish(message)


def report(robot, watcher, cpu_shares, said):
    for name in "stereo_odometry", "word_quantiser":
        missed = len(robot.sent) - int(watcher.values[name]["processed"])
        print(f"frames that {name} dropped: {missed} of {len(robot.sent)} (target: none)")
    print(f"keyframes lost: {watcher.described - len(watcher.acks)} of {watcher.described}")
    print(f"image to graph: {latency(watcher.acks, robot.sent)}; {len(watcher.closures)} closures")
    print("CPU, in cores:", ", ".join(f"{name} {share:.2f}" for name, share in cpu_shares.items()))
    print(f"  all nodes: {sum(cpu_shares.values()) - cpu_shares['player']:.2f} (target: at most 1)")
    print(f"peak PSS: {np.sum(list(watcher.memory_mb.values()), axis=0).max():.0f} MB")
    print(f"the player was at most {1e3 * robot.late_s:.0f} ms late")
    print("/diagnostics said:" + ("" if said else " OK"))
    for (name, _), fault in sorted(said.items()):
        print(f"  {name}: {fault}")


def report_grid(node, drive, config, picture):
    grids = []
    node.create_subscription(OccupancyGrid, "map", grids.append, topics.latched())
    deadline = time.monotonic() + 20
    while not grids and time.monotonic() < deadline:
        rclpy.spin_once(node, timeout_sec=0.5)
    info = grids[-1].info
    values = np.reshape(grids[-1].data, (info.height, info.width))
    corner_m = info.origin.position.x, info.origin.position.y
    grid = values.shape, corner_m, info.resolution
    plan = floor_plan(drive.world, drive.truth[0], *grid, config.mapping.headroom_m)
    for name, share in compare(values > 50, values == 0, plan).items():
        print(f"{name}: {share:.1%}")
    if picture:
        shown = np.select([values > 50, values == 0], [0, 255], 160).astype(np.uint8)
        shown = np.dstack([shown, shown, np.where(plan, shown // 2 + 100, shown)])
        cv2.imwrite(picture, cv2.resize(shown[::-1], None, fx=5, fy=5, interpolation=0))


def main():
    parser = argument_parser(__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="how long to play")
    parser.add_argument("--picture", metavar="PNG", help="draw the grid, with the plan in colour")
    parser.add_argument("--rear-and-laser", action="store_true", help="add those two sensors")
    options = parser.parse_args()
    use_one_thread()
    keep_traffic_local()
    make_room_for_images()
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    drive = simulate("turtlebot", laps=1)
    if options.quick:
        drive = drive_start(drive, 61)
        options.minutes = drive.time_s(-1) / 60
    node = rclpy.create_node("depth_load")
    more = RearAndLaser(node, drive) if options.rear_and_laser or options.quick else None
    robot = Turtlebot(node, drive, more)
    config = Config().updated({"ros": {"cameras": [IMAGE], "depth": DEPTH, "wheels": True}})
    if more:
        sensors = {"depth": f"{DEPTH},{REAR}", "scans": [SCAN]}
        config = config.updated({"ros": sensors, "odometry.source": "laser"})
    what = "two depth cameras and a laser" if more else "a depth camera"
    print(f"simulated robot with {what}: {options.minutes:g} minutes", flush=True)
    with Launched("generic", config=config) as launched:
        report(robot, *measure(robot, launched, config, 60 * options.minutes, 1.0))
        report_grid(node, drive, config, options.picture)
    rclpy.shutdown()


if __name__ == "__main__":
    main()
