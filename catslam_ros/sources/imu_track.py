"""A recording's IMU samples, which are held beside its other events as the odometry is."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from operator import attrgetter

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.records.events import Event, ImuSample
from catslam_ros.sensors.frames import Mount
from catslam_ros.sources.timing import check_heard

LEAD_NS = 10**9
"""So much is kept before the first frame, from which the odometry finds which way is up."""
NEAR_NS = 250_000_000
"""The IMU was silent at a frame that has no sample within this time."""


@dataclass(frozen=True, eq=False)
class ImuTrack:
    """The samples of one topic or file. They are packed, since an hour has over a million."""

    name: str
    mount: Mount
    stamps_ns: Array
    """Rising."""
    values: Array
    """A row of angular velocity and acceleration for each."""
    moved_mount: Callable[[int], Mount | None] | None = None
    """By stamp, if the IMU is on a moving joint."""

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def rows(self, wanted: slice | Array) -> "ImuTrack":
        return replace(self, stamps_ns=self.stamps_ns[wanted], values=self.values[wanted])

    def samples(self) -> Iterator[ImuSample]:
        for stamp_ns, row in zip(map(int, self.stamps_ns), self.values, strict=True):
            wx, wy, wz, ax, ay, az = row.tolist()
            mount = (self.moved_mount and self.moved_mount(stamp_ns)) or self.mount
            yield ImuSample(stamp_ns, self.name, mount, (wx, wy, wz), (ax, ay, az))


def usable(track: ImuTrack, frames_ns: Sequence[int]) -> ImuTrack | None:
    """The samples from shortly before the first frame on. None if they are on another clock."""
    if not check_heard("IMU", track.name, track.stamps_ns, np.array(frames_ns), NEAR_NS):
        return None
    return track.rows(slice(np.searchsorted(track.stamps_ns, frames_ns[0] - LEAD_NS), None))


def with_imu(tracks: Sequence[ImuTrack], events: Iterator[Event], ahead: bool) -> Iterator[Event]:
    """The events, each after the samples up to its stamp. If `ahead`, one of each IMU is past it.

    Samples beyond those that the last event needs are left out.
    """
    if not tracks:
        yield from events
        return
    streams = [track.samples() for track in tracks]
    sent = [0] * len(tracks)
    for event in events:
        due: list[ImuSample] = []
        for at, track in enumerate(tracks):
            passed = int(track.stamps_ns.searchsorted(event.stamp_ns, "left" if ahead else "right"))
            count = max(passed + ahead - sent[at], 0)
            due += islice(streams[at], count)
            sent[at] += count
        yield from sorted(due, key=attrgetter("stamp_ns"))
        yield event
