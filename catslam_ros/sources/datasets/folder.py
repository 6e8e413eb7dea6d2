"""A recording made of files: any of a rig's images, stereo pairs and laser scans."""

import heapq
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import Protocol

from catslam_ros.arrays import Image
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import SUFFIXES, ImageFiles, OnCorrupt
from catslam_ros.geometry.clouds import Scan
from catslam_ros.geometry.stereo import StereoCamera
from catslam_ros.records.events import DepthFrame, Frame, PairFrame, Sensors, StereoFrame
from catslam_ros.sources.datasets.depth_files import DepthFiles
from catslam_ros.sources.source import Measurement, Source


class Scans(Protocol):
    """The interface to one laser's stored scans."""

    name: str
    mount: tuple[float, ...]

    def read(self, on_corrupt: OnCorrupt) -> Iterator[Scan]: ...


class Folder(Source):
    """A source that reads files. With no `cameras`, the left of the `pairs` recognises places."""

    def __init__(
        self,
        kind: str,
        root: Path,
        cameras: ImageFiles | None = None,
        pairs: ImageFiles | None = None,
        lasers: Sequence[Scans] = (),
        depths: DepthFiles | None = None,
    ) -> None:
        """With `depths`, the `pairs` hold only a depth camera's images."""
        try:
            stereo = depths.camera if depths else StereoCamera(*pairs.rig) if pairs else None
        except CatslamError as error:
            raise CatslamError(f"{root}: {error}") from None
        if pairs and (cameras is None or cameras.rig == pairs.rig[:1]):
            cameras = ImageFiles(pairs.rig[:1], pairs.files[:1], pairs.stamps_ns)
        assert cameras
        sensors = Sensors(cameras.rig, stereo, tuple(laser.name for laser in lasers))
        super().__init__(kind, sensors, cameras.stamps_ns)
        self.pair_stamps_ns = pairs.stamps_ns if pairs else []
        self.laser_mounts = {laser.name: laser.mount for laser in lasers}
        self._root, self._cameras, self._pairs, self._lasers = root, cameras, pairs, lasers
        self._depths = depths

    def read(self, wanted: range) -> Iterator[tuple[int, tuple[Image, ...]]]:
        return (
            (self.stamps_ns[n], seen) for n, seen in self._cameras.read(wanted, self._skip_file)
        )

    def events(self, frames: range, pairs: range) -> Iterator[Measurement]:
        streams: list[Iterator[Measurement]] = [s.read(self._skip_file) for s in self._lasers]
        if self._pairs:
            streams.append(self._stereo_frames(self._pairs, pairs))
        if not self.sensors.left_is_rig:
            streams.append(
                Frame(self.stamps_ns[index], images, colours=self._cameras.colours(index, images))
                for index, images in self._cameras.read(frames, self._skip_file)
            )
        return heapq.merge(*streams, key=attrgetter("stamp_ns"))

    def _stereo_frames(self, files: ImageFiles, wanted: range) -> Iterator[PairFrame]:
        for index, images in files.read(wanted, self._skip_file, is_stereo=True):
            stamp_ns, colour = files.stamps_ns[index], files.colours(index, images)[0]
            if self._depths:
                depth = self._depths.read(index, self._skip_file)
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
