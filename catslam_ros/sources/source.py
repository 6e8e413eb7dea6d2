"""What each kind of recording provides."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from catslam_ros.arrays import Image
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import Frame, PairFrame, Sensors

log = logging.getLogger(__name__)

Measurement: TypeAlias = Frame | PairFrame | Scan


@dataclass(frozen=True, eq=False)
class Epoch:
    """A stretch of a recording between two resets of its clock. Only a bag can have several."""

    frames: range
    pairs: range
    odometry: OdometryTrack | None
    lost_ns: Sequence[int] = ()
    """The stamps at which the odometry was NaN or had a zero quaternion."""
    number: int = 0


class Source(ABC):
    """A reader of one recording, in time order.

    A new kind of input is a subclass, detected in recording.py.
    """

    def __init__(self, kind: str, sensors: Sensors, stamps_ns: list[int]) -> None:
        self.kind = kind
        self.sensors = sensors
        self.stamps_ns = stamps_ns
        self.pair_stamps_ns: list[int] = []
        self.laser_mounts: dict[str, tuple[float, ...]] = {}
        self.moving: set[Camera | str] = set()
        """The cameras, and the names of the lasers, that are on moving joints."""
        self.odometry: OdometryTrack | None = None
        self.skipped: list[str] = []

    @abstractmethod
    def read(self, wanted: range) -> Iterator[tuple[int, tuple[Image, ...]]]:
        """The stamp and images of each wanted frame, by index, but for those that are corrupt."""

    def events(self, frames: range, pairs: range) -> Iterator[Measurement]:
        """Those frames and pairs, and all scans, by stamp. Of equal stamps, scans come first and
        the frame last. There are no frames if they would only repeat the pairs' left images.
        """
        return (Frame(*item) for item in self.read(frames))

    def epochs(self) -> list[Epoch]:
        return [Epoch(range(len(self.stamps_ns)), range(len(self.pair_stamps_ns)), self.odometry)]

    def events_by_epoch(self, epochs: Sequence[Epoch]) -> Iterator[tuple[Epoch, Measurement]]:
        """`events` of these epochs, in order."""
        return ((e, event) for e in epochs for event in self.events(e.frames, e.pairs))

    def skip(self, name: str, why: str = "is corrupt or unreadable") -> None:
        if name not in self.skipped:
            self.skipped.append(name)
            log.warning("skipped %s: it %s", name, why)
