"""A satellite receiver. No frame waits for it, since it is slow and often has no fix."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from catslam_ros.geometry import poses
from catslam_ros.records.events import GnssFix
from catslam_ros.records.keyframes import Keyframe
from catslam_ros.sensors.buffers import MEMORY_NS
from catslam_ros.sensors.encoding import Layout, Outgoing, new
from catslam_ros.sensors.kinds.kind import Context, Input, Kind, Reading

OTHER_CLOCK = "that are stamped on another clock than the odometry; put both on one clock"
MAX_UNCHECKED = 200
MAX_ALTITUDE_M = 1e5
_UNKNOWN, _DIAGONAL = 0, 2


def fault_of(fix: GnssFix) -> str:
    """What is wrong with it, as it follows the word "fixes". Empty if nothing is."""
    if fix.status < 0:
        return "whose status is no fix, or unset; check the antenna's view of the sky"
    if not math.isfinite(fix.latitude + fix.longitude):
        return "that are NaN or infinite; check the receiver's driver"
    if abs(fix.latitude) + abs(fix.longitude) < 1e-9:
        return "at 0, 0, which a receiver sends before it has a fix; check its view of the sky"
    if abs(fix.latitude) > 90 or abs(fix.longitude) > 360:
        return "that are not in degrees; give latitude and then longitude, as decimals"
    return ""


class FixScreen:
    """Drops and counts bad fixes. The others are held until a frame shows them to be on time."""

    def __init__(self, dropped: Counter[str]) -> None:
        self._dropped = dropped
        self._unchecked: list[GnssFix] = []
        self._frame_ns: int | None = None

    def add(self, fix: GnssFix) -> None:
        if fault := fault_of(fix):
            self._dropped[f"GNSS fixes {fault}"] += 1
        else:
            self._unchecked = [*self._unchecked[-MAX_UNCHECKED:], fix]

    def passed(self, frame_ns: int) -> list[GnssFix]:
        """Those that came since the frame before this one, which has just come."""
        last_ns = self._frame_ns
        self._frame_ns = frame_ns
        fixes = self._unchecked
        self._unchecked = []
        first_ns = min(frame_ns, last_ns or frame_ns) - MEMORY_NS
        on_time = [fix for fix in fixes if first_ns <= fix.stamp_ns <= frame_ns + MEMORY_NS]
        if last_ns is not None and len(on_time) < len(fixes):
            self._dropped[f"GNSS fixes {OTHER_CLOCK}"] += len(fixes) - len(on_time)
        return on_time


def _decode(reading: Reading) -> GnssFix:
    (message,) = reading.messages
    (mount,) = reading.mounts
    assert mount
    variance = (message.position_covariance[0] + message.position_covariance[4]) / 2
    is_claimed = message.position_covariance_type != _UNKNOWN and variance > 0
    return GnssFix(
        *(reading.stamps_ns[0], reading.sensor, mount, message.latitude, message.longitude),
        message.altitude if abs(message.altitude) < MAX_ALTITUDE_M else math.nan,
        math.sqrt(variance) if is_claimed else math.nan,
        message.status.status,
    )


def _encode(fix: GnssFix, layout: Layout) -> Iterator[Outgoing]:
    header = layout.header(fix.sensor, fix.stamp_ns)
    is_claimed = math.isfinite(fix.claimed_m)
    covariance = np.eye(3).ravel() * (fix.claimed_m**2 if is_claimed else 0.0)
    place = fix.latitude, fix.longitude, fix.altitude_m
    rest = new("NavSatStatus", fix.status, 1), *place, covariance, _DIAGONAL * is_claimed
    yield layout.topics[fix.sensor], new("NavSatFix", header, *rest)


def _attach(keyframe: Keyframe, fixes: list[GnssFix], context: Context) -> Keyframe:
    fix = max(fixes, key=lambda fix: fix.stamp_ns)
    if keyframe.motion != "metric" or (then := context.track.at(fix.stamp_ns)) is None:
        return keyframe
    mount = poses.invert(keyframe.odom_from_base) @ then @ poses.from_xyz_quat(fix.mount)
    return replace(keyframe, gnss=replace(fix, mount=tuple(poses.to_xyz_quat(mount).tolist())))


GNSS = Kind(
    "gnss",
    GnssFix,
    (Input("sensor_msgs/msg/NavSatFix", "gnss"),),
    _decode,
    _encode,
    _attach,
    topic="gnss_{}/fix",
)
