"""A bag as a recording."""

import heapq
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from tempfile import TemporaryFile

import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tum import format_stamp
from catslam_ros.records import Frame, Sensors, StereoFrame
from catslam_ros.sensors import messages
from catslam_ros.sensors.pairing import group_stamps
from catslam_ros.sources.bag import selection
from catslam_ros.sources.bag.order import Reorderer
from catslam_ros.sources.bag.sensors import BagSensors
from catslam_ros.sources.bag.survey import BagSurvey, Topic
from catslam_ros.sources.source import Measurement, Source


@dataclass(frozen=True, eq=False)
class _Stream:
    """Rising stamps, and for each topic the number of its message at each stamp."""

    topics: list[Topic]
    stamps_ns: Array
    numbers: Array

    @classmethod
    def of(cls, topics: list[Topic]) -> "_Stream":
        stamps_ns, numbers = zip(*(topic.in_order for topic in topics), strict=True)
        groups = group_stamps(stamps_ns, " and ".join(topic.name for topic in topics))
        rows = [row[group] for row, group in zip(numbers, groups, strict=True)]
        return cls(topics, stamps_ns[0][groups[0]], np.array(rows))

    def part(self, wanted: range) -> "_Stream":
        span = slice(wanted.start, wanted.stop)
        return _Stream(self.topics, self.stamps_ns[span], self.numbers[:, span])


class Bag(Source):
    def __init__(self, bag: BagSurvey, config: Config, has_odometry_file: bool) -> None:
        ros, needs_odometry = config.ros, config.is_metric and not has_odometry_file
        cameras, sides = selection.choose_cameras(bag, ros)
        odometry = selection.choose_odometry(bag, ros, needs_odometry)
        base = ros.base_frame.lstrip("/") or (odometry and odometry.frame) or "base_link"
        placed = selection.placed_by_settings(bag, ros, sides[:1] + cameras)
        found = BagSensors(bag, base, (sides or cameras)[0], placed)
        stereo = found.stereo(*sides) if sides else None
        rig = tuple(stereo.left if stereo and t is sides[0] else found.camera(t) for t in cameras)
        lasers = selection.choose_lasers(bag, ros, found.laser_fault)
        mounts = {laser.name: mount for laser in lasers if (mount := found.mount(laser.frame))}

        sensors = Sensors(rig, stereo, tuple(mounts))
        self._bag = bag
        self._lasers = [_Stream.of([bag.topics[name]]) for name in mounts]
        self._pairs = _Stream.of(sides) if sides else None
        if self._pairs and sensors.left_is_rig:
            self._frames = _Stream(sides[:1], self._pairs.stamps_ns, self._pairs.numbers[:1])
        else:
            self._frames = _Stream.of(cameras)
        super().__init__("bag", sensors, self._frames.stamps_ns.tolist())
        self.pair_stamps_ns = self._pairs.stamps_ns.tolist() if self._pairs else []
        self.laser_mounts = mounts
        self.odometry = found.odometry(odometry) if odometry and needs_odometry else None
        self.chosen = {
            "cameras": [topic.name for topic in cameras],
            "stereo": [topic.name for topic in sides],
            "lasers": list(mounts),
            "odometry": [odometry.name] if odometry and needs_odometry else [],
        }

    def read(self, wanted: range) -> Iterator[tuple[int, tuple[Image, ...]]]:
        for stream, stamp_ns, raws in self._merged([self._frames.part(wanted)]):
            if images := self._images(stream, stamp_ns, raws):
                yield stamp_ns, images

    def events(self, frames: range, pairs: range) -> Iterator[Measurement]:
        stereo = [self._pairs.part(pairs)] if self._pairs else []
        rig = [] if self.sensors.left_is_rig else [self._frames.part(frames)]
        for stream, stamp_ns, raws in self._merged([*self._lasers, *stereo, *rig]):
            if stream in self._lasers:
                yield from self._scan(stream.topics[0], stamp_ns, raws[0])
            elif images := self._images(stream, stamp_ns, raws):
                parts = zip(stream.topics, raws, images, strict=True)
                colours = tuple(partial(self._colour, *part) for part in parts)
                if stream in rig:
                    yield Frame(stamp_ns, images, colours=colours)
                else:
                    yield StereoFrame(stamp_ns, images[0], images[1], colours[0])

    def _colour(self, topic: Topic, raw: bytes, grey: Image) -> Image | None:
        return messages.colour_image(self._bag.storage.decode(topic.type, raw), grey)

    def _merged(self, streams: list[_Stream]) -> Iterator[tuple[_Stream, int, list[bytes]]]:
        uses = {t.name: np.zeros(t.count, np.uint8) for stream in streams for t in stream.topics}
        for stream in streams:
            for topic, numbers in zip(stream.topics, stream.numbers, strict=True):
                uses[topic.name][numbers] += 1
        turns = (
            zip(stream.stamps_ns, repeat(rank), range(len(stream.stamps_ns)), strict=False)
            for rank, stream in enumerate(streams)
        )
        with closing(self._bag.storage.records()) as records, TemporaryFile() as overflow:
            shelf = Reorderer(records, uses, overflow)
            for stamp_ns, rank, index in heapq.merge(*turns):
                stream = streams[rank]
                wanted = zip(stream.topics, stream.numbers[:, index].tolist(), strict=True)
                yield stream, int(stamp_ns), [shelf.take(t.name, number) for t, number in wanted]

    def _images(self, stream: _Stream, stamp_ns: int, raws: list[bytes]) -> tuple[Image, ...]:
        """One for each topic, or none if any is corrupt."""
        images = []
        for topic, raw in zip(stream.topics, raws, strict=True):
            try:
                images.append(messages.grey_image(self._bag.storage.decode(topic.type, raw)))
            except CatslamError:
                self.skip(f"{topic.name} at {format_stamp(stamp_ns)}")
                return ()
            if images[-1].shape[::-1] != topic.size:
                raise CatslamError(
                    f"the images of {topic.name} change size at {format_stamp(stamp_ns)} s; "
                    "split the bag there"
                )
        return tuple(images)

    def _scan(self, topic: Topic, stamp_ns: int, raw: bytes) -> Iterator[Measurement]:
        try:
            message = self._bag.storage.decode(topic.type, raw)
            scan = topic.scan(message, self.laser_mounts[topic.name])
        except CatslamError:
            self.skip(f"{topic.name} at {format_stamp(stamp_ns)}")
            return
        yield replace(scan, stamp_ns=stamp_ns)
