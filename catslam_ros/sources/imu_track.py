"""A recording's IMU samples, which are held beside its other events as the odometry is."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from operator import attrgetter

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.formats.tum import format_span
from catslam_ros.records.events import Event, ImuSample
from catslam_ros.sensors.frames import Mount

log = logging.getLogger(__name__)

LEAD_NS = 10**9
"""So much is kept before the first frame, from which the odometry finds which way is up."""
NEAR_NS = 250_000_000
"""The IMU was silent at a frame that has no sample within this time."""
START_NS = 3 * 10**9
"""Drivers start and stop this far apart, so silence at either end of a recording is no fault."""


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


def is_heard_at(stamps_ns: Array, frames_ns: Array) -> Array:
    """For each frame, whether one of these rising stamps is near it."""
    first, last = (np.searchsorted(stamps_ns, frames_ns + ns) for ns in (-NEAR_NS, NEAR_NS))
    return np.asarray(last > first)


def usable(track: ImuTrack, frames_ns: Sequence[int]) -> ImuTrack | None:
    """The samples from shortly before the first frame on. None if they are on another clock."""
    frames = np.array(frames_ns, np.int64)
    is_heard = is_heard_at(track.stamps_ns, frames)
    if len(track) and not is_heard.any():
        log.warning(
            "the IMU %s is not used: it spans %s and the frames %s; put both on one clock",
            *(track.name, format_span(track.stamps_ns[[0, -1]].tolist()), format_span(frames_ns)),
        )
        return None
    is_inner = (frames > frames[0] + START_NS) & (frames < frames[-1] - START_NS)
    if (is_inner & ~is_heard).any():
        log.warning(
            "the IMU %s is silent at %d of %d frames, within %s; check its driver and its cable",
            *(track.name, np.count_nonzero(~is_heard), len(frames)),
            format_span(frames[~is_heard].tolist()),
        )
    first = np.searchsorted(track.stamps_ns, frames[0] - LEAD_NS)
    return track.rows(slice(first, None)) if is_heard.any() else None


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
