"""A tiny robot with every kind of sensor, and bags made or altered for tests."""

import gzip
import struct
from dataclasses import replace

import numpy as np
from rosbags.rosbag2 import Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from catslam_ros.geometry.camera import LOOKING_FORWARD, Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.records.events import Device, Frame, OdometrySample, Sensors, StereoFrame

THEORA = "theora_image_transport/msg/Packet"
STORE = get_typestore(Stores.ROS2_JAZZY)
STORE.register(get_types_from_msg("std_msgs/Header header\nuint8[] data", THEORA))
START_NS, TICK_NS = 10**18, 10**8
LEFT = Camera(
    64, 48, "pinhole", (50.0, 50.0), (32.0, 24.0), mount=(0.2, 0, 1, *LOOKING_FORWARD[3:])
)
STEREO = StereoCamera(LEFT, replace(LEFT, mount=(0.2, -0.12, 1, *LOOKING_FORWARD[3:])))
RING = (
    replace(LEFT, model="fisheye", distortion=(0.1, 0, 0, 0), mount=LOOKING_FORWARD),
    Camera(32, 16),
)
LASER = Device("laser", "laser", (0.0, 0.3, 0.5, 0.5, 0.5, 0.5, 0.5))
SENSORS = Sensors(RING, STEREO, (LASER,))


def events(ticks=21):
    """Wheels, a scan and a pair at each tick, and a frame at every fifth. Pixels hold the tick."""
    for tick in range(ticks):
        stamp_ns = START_NS + tick * TICK_NS
        left, small = (np.full(shape, tick, np.uint8) for shape in ((48, 64), (16, 32)))
        points = np.full((tick % 4, 3), tick, np.float32)
        yield OdometrySample(stamp_ns, (tick / 10, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0))
        yield Scan(stamp_ns, "laser", LASER.mount, points, points[: tick % 2 * 9, 0] + 1)
        yield StereoFrame(stamp_ns, left, left + 100)
        if tick % 5 == 0:
            yield Frame(stamp_ns, (left + 50, small))


def frames_of(recording):
    """A recording's frames, each with its odometry's pose, if it has any."""
    track = recording.odometry
    for event in recording.events():
        if isinstance(event, Frame):
            yield replace(event, odom_from_base=track.at(event.stamp_ns) if track else None)


def digest(stream):
    """What must survive being written and read."""
    rows = []
    for event in stream:
        if isinstance(event, Scan):
            rows.append(
                (event.stamp_ns, event.mount, event.points.tolist(), list(event.reflectance))
            )
        elif not isinstance(event, OdometrySample):
            images = event.images if isinstance(event, Frame) else (event.left, event.right)
            rows.append((event.stamp_ns, [(image.shape, image[0, 0]) for image in images]))
    return rows


def read_messages(path):
    with Reader(path) as reader:
        return [(c.topic, STORE.deserialize_cdr(raw, c.msgtype)) for c, _, raw in reader.messages()]


def write_messages(path, rows, storage=StoragePlugin.MCAP, compression=None):
    writer, connections = Writer(path, version=8, storage_plugin=storage), {}
    if compression:
        writer.set_compression(*compression)
    with writer:
        for logged_ns, (topic, message) in enumerate(rows):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
            writer.write(connections[topic], logged_ns, STORE.serialize_cdr(message, kind))
    return path


def zstd_data(message, compress=gzip.compress):
    """What image_transport's `zstd` makes of an Image. On Jazzy and Kilted that holds gzip."""
    fields = message.height, message.width, message.is_bigendian, message.step
    name = message.encoding.encode()
    return struct.pack("<IIBII", *fields, len(name)) + name + compress(bytes(message.data))
