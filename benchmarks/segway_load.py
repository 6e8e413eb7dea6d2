"""The live nodes under a simulated Segway's sensors, played in real time. Run it with ./run.

The first run renders one lap, 0.5 GB, into the temporary folder.
"""

import array
import itertools
import time
from collections import defaultdict

import numpy as np
import rclpy
from common import argument_parser, cache_path, drive_start
from launched import Launched
from live_load import laps, latency, measure
from nav_msgs.msg import Odometry
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import CameraInfo, Image, LaserScan
from tf2_msgs.msg import TFMessage

from catslam_ros import simulation
from catslam_ros.config import Config
from catslam_ros.geometry import poses
from catslam_ros.geometry.clouds import Scan
from catslam_ros.nodes.base import convert, topics
from catslam_ros.nodes.base.dds import make_room_for_images
from catslam_ros.nodes.replay.lockstep import keep_traffic_local
from catslam_ros.records.events import Frame, OdometrySample
from catslam_ros.runtime.resources import use_one_thread
from catslam_ros.simulation.scenarios import simulate

WHEELS, STEREO, PANORAMA, FIRST_LASER = range(4)
PIXELS = 512 * 384
CAMERAS = {STEREO: ["stereo/left", "stereo/right"], PANORAMA: [f"camera_{n}" for n in range(5)]}


def rendered_lap(drive):
    """Rows of stamp, stream and offset; and the numbers and the images that offsets point into."""
    folder = cache_path(f"segway-{len(drive)}", simulation)
    if not (folder / "lap.npz").exists():
        print(f"rendering one lap into {folder}", flush=True)
        folder.mkdir(exist_ok=True)
        render(drive, folder)
    with np.load(folder / "lap.npz") as lap:
        images = np.memmap(folder / "images", np.uint8, "r").reshape(-1, PIXELS)
        return lap["rows"].tolist(), lap["numbers"], images


def render(drive, folder):
    rows, numbers, lasers = [], [], [laser.name for laser in drive.lasers]
    with (folder / "images").open("wb") as images:
        for event in drive.events():
            if event.stamp_ns == drive.stamps_ns[-1]:  # The next lap's first instant.
                break
            if isinstance(event, OdometrySample):
                rows.append((event.stamp_ns, WHEELS, len(numbers)))
                numbers.extend(event.xyz_quat)
            elif isinstance(event, Scan):
                rows.append(
                    (event.stamp_ns, FIRST_LASER + lasers.index(event.sensor), len(numbers))
                )
                numbers.extend(ranges_m(event, drive.lasers[lasers.index(event.sensor)]))
            else:
                stream = PANORAMA if isinstance(event, Frame) else STEREO
                rows.append((event.stamp_ns, stream, images.tell() // PIXELS))
                for image in event.images if stream == PANORAMA else (event.left, event.right):
                    images.write(image.tobytes())
    np.savez(folder / "unfinished.npz", rows=rows, numbers=numbers)
    (folder / "unfinished.npz").rename(folder / "lap.npz")


def ranges_m(scan, laser):
    x, y, _ = scan.points.T
    beams = np.rint((np.arctan2(y, x) - laser.angle_min_rad) / laser.angle_increment_rad)
    ranges = np.full(laser.beams, np.inf)
    ranges[beams.astype(int)] = np.hypot(x, y)
    return ranges.tolist()


class Segway:
    """A simulated Segway's sensor publisher.

    Each message is built once and refilled, so that the nodes have the CPU.
    """

    def __init__(self, node, drive, stereo_stride):
        self._drive = drive
        rows, self._numbers, self._images = rendered_lap(drive)
        pairs = itertools.count()
        self._rows = [row for row in rows if row[1] != STEREO or next(pairs) % stereo_stride == 0]
        self._rng = np.random.default_rng(0)
        self._noise = self._rng.integers(0, 2, 2 * PIXELS, np.uint8)
        self.sent = {STEREO: {}, PANORAMA: {}}
        """When each stamp was published."""
        self.late_s = 0.0
        self.sensors, self._cameras, self._lasers = [], defaultdict(list), []

        def publisher(kind, topic, depth):
            self.sensors.append(node.create_publisher(kind, topic, depth))
            return self.sensors[-1]

        self._wheels = publisher(Odometry, topics.ODOMETRY, 50)
        names, lenses = CAMERAS[STEREO] + CAMERAS[PANORAMA], [drive.stereo.left, drive.stereo.right]
        infos = convert.stereo_infos(drive.stereo, 0, CAMERAS[STEREO])
        infos += map(convert.camera_info, drive.rig, [0] * 5, CAMERAS[PANORAMA])
        for name, info in zip(names, infos, strict=True):
            image = convert.image(np.zeros((info.height, info.width), np.uint8), info.header)
            images = publisher(Image, topics.image(name), 5)
            outputs = images, image, publisher(CameraInfo, topics.camera_info(name), 5), info
            self._cameras[STEREO if name in CAMERAS[STEREO] else PANORAMA].append(outputs)
        for laser in drive.lasers:
            scan = LaserScan(header=convert.header(0, laser.name), range_max=laser.range_max_m)
            scan.angle_min, scan.angle_increment = laser.angle_min_rad, laser.angle_increment_rad
            scan.ranges = array.array("f", bytes(4 * laser.beams))
            self._lasers.append((publisher(LaserScan, laser.name, 50), scan))
        parts = zip(
            names + [laser.name for laser in drive.lasers],
            [*lenses, *drive.rig, *drive.lasers],
            strict=True,
        )
        mounts = [convert.transform(0, "base_link", name, part.mount) for name, part in parts]
        self._static = node.create_publisher(TFMessage, topics.TF_STATIC, topics.latched())
        self._static.publish(TFMessage(transforms=mounts))

    def play(self, seconds, rate):
        for now_ns, row, odom_from_lap, late_s in laps(self._drive, self._rows, seconds, rate):
            self.late_s = max(self.late_s, late_s)
            self._publish(now_ns, *row, odom_from_lap)

    def _publish(self, now_ns, stream, offset, odom_from_lap):
        if stream == WHEELS:
            pose = odom_from_lap @ poses.from_xyz_quat(self._numbers[offset : offset + 7])
            self._wheels.publish(
                convert.odometry(now_ns, "odom", "base_link", poses.to_xyz_quat(pose))
            )
        elif stream >= FIRST_LASER:
            publisher, scan = self._lasers[stream - FIRST_LASER]
            np.frombuffer(scan.ranges, np.float32)[:] = self._numbers[
                offset : offset + len(scan.ranges)
            ]
            scan.header.stamp = convert.time(now_ns)
            publisher.publish(scan)
        else:
            self.sent[stream][now_ns] = time.monotonic()
            for row, (images, image, infos, info) in enumerate(self._cameras[stream], offset):
                noise = self._noise[self._rng.integers(PIXELS) :][:PIXELS]
                np.bitwise_xor(self._images[row], noise, out=np.frombuffer(image.data, np.uint8))
                info.header.stamp = image.header.stamp = convert.time(now_ns)
                infos.publish(info)
                images.publish(image)


def report(segway, watcher, cpu_shares, said):
    pairs, panoramas = segway.sent[STEREO], segway.sent[PANORAMA]
    for what, name, sent in (
        ("pairs", "stereo_odometry", pairs),
        ("panoramas", "word_quantiser", panoramas),
    ):
        missed = len(sent) - int(watcher.values[name]["processed"])
        print(
            f"{what} dropped: {missed} of {len(sent)}, {missed / len(sent):.2%} (target: under 1%)"
        )
    lost = watcher.described - len(watcher.acks)
    print(f"keyframes lost: {lost} of {watcher.described} (target: none, and no panorama dropped)")
    print(f"image to /loop_closure: {latency(watcher.closures, panoramas)} (target: p99 under 200)")
    print("  which includes closures that the graph held back until later ones agreed")
    print(f"image to graph, every keyframe: {latency(watcher.acks, panoramas)}")
    print("PSS in MB, the peak of each quarter of the run (target: at most 1300 for all):")
    total_mb = np.sum(list(watcher.memory_mb.values()), axis=0)
    for name, sizes_mb in {"all": total_mb, **watcher.memory_mb}.items():
        peaks = (f"{max(part):.0f}" for part in np.array_split(sizes_mb, 4) if len(part))
        print(f"  {name}: {', '.join(peaks)}")
    print("CPU, in cores:", ", ".join(f"{name} {share:.2f}" for name, share in cpu_shares.items()))
    print(f"the player was at most {1e3 * segway.late_s:.0f} ms late")
    print("/diagnostics said:" + ("" if said else " OK"))
    for (name, _), fault in sorted(said.items()):
        print(f"  {name}: {fault}")


def main():
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--minutes", type=float, default=10, help="how long to play, by the wall clock"
    )
    parser.add_argument(
        "--rate", type=float, default=1, help="how many times faster than real time"
    )
    parser.add_argument(
        "--stereo-stride", type=int, default=1, help="send one pair in so many, for a long run"
    )
    parser.add_argument("--ros2", action="store_true", help="use `ros2 launch`")
    options = parser.parse_args()
    if not (options.minutes > 0 and options.rate > 0 and options.stereo_stride > 0):
        parser.error("--minutes, --rate and --stereo-stride must be above zero")
    use_one_thread()
    keep_traffic_local()
    make_room_for_images()
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    drive = simulate("segway")
    if options.quick:
        drive = drive_start(drive, 5)
        options.minutes = drive.time_s(-1) / 60
    segway = Segway(rclpy.create_node("segway_load"), drive, options.stereo_stride)
    ros = {"cameras": CAMERAS[PANORAMA], "stereo": "stereo", "wheels": True}
    config = Config().updated({"ros": ros | {"scans": [laser.name for laser in drive.lasers]}})
    print(
        f"simulated Segway: {options.minutes:g} minutes at {options.rate:g} times real time",
        flush=True,
    )
    with Launched("generic", config=config, ros2=options.ros2) as launched:
        report(segway, *measure(segway, launched, config, 60 * options.minutes, options.rate))
        print(f"the map file holds {launched.map_file.stat().st_size / 1e6:.0f} MB")
    rclpy.shutdown()


if __name__ == "__main__":
    main()
