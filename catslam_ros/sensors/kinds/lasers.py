"""Lasers, planar or not, which give a keyframe its cloud."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Scan
from catslam_ros.mapping.colouring import colour
from catslam_ros.odometry.gathering import gather, gather_latest
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.sensors.buffers import Buffer
from catslam_ros.sensors.encoding import Layout, Outgoing, as_bytes, new
from catslam_ros.sensors.kinds.kind import Context, Input, Kind, Reading
from catslam_ros.sensors.point_times import FIELDS, MAX_SWEEP_S, times_from_stamp

SCAN, CLOUD = "sensor_msgs/msg/LaserScan", "sensor_msgs/msg/PointCloud2"
MAX_HELD_POINTS = 20_000_000
_POINT_TYPES = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"], 1))
_FLOAT32 = 7
_MISS_FIELDS = "miss_x", "miss_y", "miss_z"
"""Our replays give a scan's misses in these, in last rows that others take for invalid points."""


def _decode(reading: Reading) -> Scan:
    (message,) = reading.messages
    (mount,) = reading.mounts
    assert mount
    start = reading.stamps_ns[0], reading.sensor, mount
    if hasattr(message, "ranges"):
        angles = message.angle_min, message.angle_increment
        limits = message.range_min, message.range_max
        is_timed = abs(message.time_increment) * (len(message.ranges) - 1) <= MAX_SWEEP_S
        rest = message.intensities, message.time_increment if is_timed else 0.0
        return Scan.from_ranges(*start, *angles, message.ranges, *limits, *rest)
    fields = {field.name: field for field in message.fields}
    try:
        points = np.column_stack([_channel(message, fields[axis]) for axis in "xyz"])
        none = np.zeros(0, np.float32)
        reflectance = _channel(message, fields["intensity"]) if "intensity" in fields else none
        times_s = none
        if name := next(filter(fields.__contains__, FIELDS), None):
            values = _channel(message, fields[name], as_sent=True)
            times_s = times_from_stamp(name, values, points, reading.stamps_ns[0])
        scan = Scan(*start, points, reflectance, times_s)
        return _with_misses(scan, message, fields) if _MISS_FIELDS[0] in fields else scan
    except (KeyError, TypeError, ValueError):
        raise CatslamError(
            f"the PointCloud2 of {reading.sensor} lacks x, y and z, or its data is too short; "
            "check its driver"
        ) from None


def _with_misses(scan: Scan, message: Any, fields: dict[str, Any]) -> Scan:
    misses = np.column_stack([_channel(message, fields[name]) for name in _MISS_FIELDS])
    count = np.count_nonzero(np.isnan(misses[:, 0]))
    returns = {name: getattr(scan, name)[:count] for name in ("points", "reflectance", "times_s")}
    return replace(scan, **returns, misses=misses[count:])


def _channel(cloud: Any, field: Any, as_sent: bool = False) -> Array:
    dtype = "<>"[bool(cloud.is_bigendian)] + _POINT_TYPES[field.datatype]
    if not cloud.width * cloud.height:
        return np.zeros(0, np.float32)
    shape, strides = (cloud.height, cloud.width), (cloud.row_step, cloud.point_step)
    values = np.ndarray(shape, dtype, cloud.data, field.offset, strides)
    return values.astype(dtype[1:] if as_sent else np.float32).ravel()


def _encode(scan: Scan, layout: Layout) -> Iterator[Outgoing]:
    if scan.sensor in layout.moving:
        yield from layout.moved(scan.stamp_ns, [scan.sensor], [scan.mount])
    extras = {"intensity": scan.reflectance, "time": scan.times_s}
    extras = {name: values for name, values in extras.items() if len(values)}
    rows = np.column_stack([scan.points, *extras.values()]).astype("<f4")
    names = ["x", "y", "z", *extras]
    if count := len(scan.misses):
        rows = np.pad(rows, ((0, count), (0, 3)), constant_values=np.nan)
        rows[-count:, 3:] = np.pad(scan.misses, ((0, 0), (len(extras), 0)))
        names += _MISS_FIELDS
    fields = [new("PointField", name, 4 * at, _FLOAT32, 1) for at, name in enumerate(names)]
    shape = 1, len(rows), fields, False, 4 * len(fields), rows.nbytes
    header = layout.header(scan.sensor, scan.stamp_ns)
    yield layout.topics[scan.sensor], new("PointCloud2", header, *shape, as_bytes(rows), not count)


def _attach(keyframe: Keyframe, scans: list[Scan], context: Context) -> Keyframe:
    if keyframe.motion == "metric":
        cloud = gather(scans, context.track.at, keyframe.odom_from_base)
    else:
        cloud = gather_latest(scans, keyframe.stamp_ns)
    if cloud and keyframe.rig:
        cloud = colour(cloud, keyframe.rig, context.frame.coloured())
    return replace(keyframe, cloud=cloud or None)


LASER = Kind(
    "laser",
    Scan,
    (Input(SCAN, "scans"), Input(CLOUD, "clouds", queue_length=20)),
    _decode,
    _encode,
    _attach,
    buffer=lambda: Buffer(size_of=lambda scan: len(scan.points), max_size=MAX_HELD_POINTS),
    topic="laser_{}/points",
)
