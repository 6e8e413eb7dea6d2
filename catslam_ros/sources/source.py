"""What each kind of recording provides."""

import logging
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from catslam_ros.geometry.camera import Camera
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import Event, GnssFix, Sensors
from catslam_ros.sources.imu_track import ImuTrack
from catslam_ros.sources.timing import Timing, timing_of

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Segment:
    """A part of a recording between two resets of its clock. Only a bag can have several."""

    stamps_ns: Mapping[str, list[int]]
    """By stream, rising. The rig has none if its frames only repeat the pairs' left images."""
    odometry: OdometryTrack | None = None
    lost_ns: Sequence[int] = ()
    """The stamps at which the odometry was NaN or had a zero quaternion."""
    number: int = 0
    imus: Sequence[ImuTrack] = ()
    fixes: Sequence[GnssFix] = ()

    def indices(self, stream: str, stamps_ns: Sequence[int]) -> range:
        """Which of a stream's stamps this segment has kept."""
        if not (kept_ns := self.stamps_ns[stream]):
            return range(0)
        return range(bisect_left(stamps_ns, kept_ns[0]), bisect_right(stamps_ns, kept_ns[-1]))


class Source(ABC):
    """A reader of one recording. A new kind of input is a subclass, detected in recording.py."""

    def __init__(self, kind: str, sensors: Sensors, segments: list[Segment]) -> None:
        self.kind = kind
        self.sensors = sensors
        self.segments = segments
        self.moving: set[Camera | str] = set()
        """The cameras, and the names of the devices, that are on moving joints."""
        self.has_planar_laser = False
        """Whether a laser is a level line scanner on a fixed mount, with at least one return."""
        self.lidars: list[str] = []
        """The lasers that are 3D lidars on fixed mounts."""
        self.own_stamps_ns: dict[int, int] = {}
        """What the recording itself says, by each stamp of a frame that had to be changed."""
        self.skipped: list[str] = []

    @abstractmethod
    def events(self, segments: Sequence[Segment]) -> Iterator[tuple[Segment, Event]]:
        """The events of these segments, which may have been trimmed, but for corrupt ones.

        They are those of `streams_of`, and come by stamp and then in its order.
        """

    def timings(self) -> list[Timing]:
        """Of each of its sensors. Only a bag has several segments, and it has its own answer."""
        (segment,) = self.segments
        timings = [timing_of(name, [stamps_ns]) for name, stamps_ns in segment.stamps_ns.items()]
        return timings + track_timings(segment.odometry, segment.imus)

    def skip(self, name: str, why: str = "is corrupt or unreadable") -> None:
        if name not in self.skipped:
            self.skipped.append(name)
            log.warning("skipped %s: it %s", name, why)


def track_timings(odometry: OdometryTrack | None, imus: Sequence[ImuTrack]) -> list[Timing]:
    wheels = [timing_of("odometry", [[ns for ns, _ in odometry.samples()]])] if odometry else []
    return wheels + [timing_of(imu.name, [imu.stamps_ns]) for imu in imus]
