"""A recording made of files: any of a rig's images, stereo pairs or depth, and laser scans."""

import heapq
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Protocol

from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import SUFFIXES, ImageFiles, OnCorrupt
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import DepthFrame, Device, Event, Frame, Sensors, StereoFrame
from catslam_ros.sensors.kinds.cameras import RIG
from catslam_ros.sensors.kinds.lasers import LASER
from catslam_ros.sensors.kinds.table import pair_kind
from catslam_ros.sources.datasets.depth_files import DepthFiles
from catslam_ros.sources.imu_track import ImuTrack
from catslam_ros.sources.source import Segment, Source


class StoredEvents(Protocol):
    """The files of one device."""

    name: str
    mount: tuple[float, ...]

    @property
    def stamps_ns(self) -> list[int]: ...

    def read(self, on_corrupt: OnCorrupt) -> Iterator[Event]: ...


class Folder(Source):
    """A source that reads files. With no `cameras`, the left of the `pairs` recognises places."""

    def __init__(
        self,
        kind: str,
        root: Path,
        cameras: ImageFiles | None = None,
        pairs: ImageFiles | None = None,
        lasers: Sequence[StoredEvents] = (),
        depths: DepthFiles | None = None,
        odometry: OdometryTrack | None = None,
        imus: Sequence[ImuTrack] = (),
    ) -> None:
        """With `depths`, the `pairs` hold only a depth camera's images."""
        try:
            stereo = depths.camera if depths else StereoCamera(*pairs.rig) if pairs else None
        except CatslamError as error:
            raise CatslamError(f"{root}: {error}") from None
        rig = cameras.rig if cameras else pairs.rig[:1] if pairs else ()
        firsts = list(filter(None, map(_first_scan, lasers)))
        planar = [scan.sensor for scan in firsts if scan.is_planar]
        lidars = [scan.sensor for scan in firsts if scan.is_lidar]
        if not rig:  # The first laser paces the frames.
            lasers = sorted(lasers, key=lambda it: (it.name not in planar, it.name not in lidars))
        devices = tuple(Device(LASER.name, laser.name, laser.mount) for laser in lasers)
        sensors = Sensors(rig, stereo, devices)
        self._root = root
        self._streams: dict[str, tuple[list[int], Callable[[range], Iterator[Event]]]] = {
            laser.name: (laser.stamps_ns, partial(self._device_events, laser)) for laser in lasers
        }
        """The stamps of each, and the function that reads some of them by index."""
        if pairs:
            read = partial(self._pairs, pairs, depths)
            self._streams[pair_kind(sensors).name] = pairs.stamps_ns, read
        if cameras and not sensors.left_is_rig:
            self._streams[RIG.name] = cameras.stamps_ns, partial(self._frames, cameras)
        stamps_ns = {name: stamps for name, (stamps, _) in self._streams.items()}
        super().__init__(kind, sensors, [Segment(stamps_ns, odometry, imus=imus)])
        self.has_planar_laser = bool(planar)
        self.lidars = lidars

    def events(self, segments: Sequence[Segment]) -> Iterator[tuple[Segment, Event]]:
        (segment,) = segments
        streams = [read(segment.indices(name, ns)) for name, (ns, read) in self._streams.items()]
        return ((segment, event) for event in heapq.merge(*streams, key=attrgetter("stamp_ns")))

    def _device_events(self, files: StoredEvents, wanted: range) -> Iterator[Event]:
        kept_ns = set(files.stamps_ns[wanted.start : wanted.stop])
        return (event for event in files.read(self._skip_file) if event.stamp_ns in kept_ns)

    def _frames(self, files: ImageFiles, wanted: range) -> Iterator[Event]:
        for index, images in files.read(wanted, self._skip_file):
            yield Frame(files.stamps_ns[index], images, colours=files.colours(index, images))

    def _pairs(
        self, files: ImageFiles, depths: DepthFiles | None, wanted: range
    ) -> Iterator[Event]:
        for index, images in files.read(wanted, self._skip_file, is_stereo=True):
            stamp_ns, colour = files.stamps_ns[index], files.colours(index, images)[0]
            if depths:
                depth = depths.read(index, self._skip_file)
                yield DepthFrame(stamp_ns, images[0], *depth, colour=colour)
            else:
                yield StereoFrame(stamp_ns, images[0], images[1], colour=colour)

    def _skip_file(self, path: Path) -> None:
        name = os.path.relpath(path, self._root)
        with suppress(OSError):
            if path.suffix.lower() in SUFFIXES and not path.exists():
                self.skip(name, "does not exist")
                return
        self.skip(name)


def _first_scan(laser: StoredEvents) -> Scan | None:
    scans = (event for event in laser.read(lambda _: None) if isinstance(event, Scan))
    return next((scan for scan in scans if len(scan.points)), None)
