"""A bag as a recording."""

import heapq
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, repeat
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tone_mapping import ToneMap, tone_maps
from catslam_ros.formats.tum import format_stamp
from catslam_ros.geometry.camera import Camera
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.sources import source_of
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import DepthFrame, Frame, StereoFrame
from catslam_ros.sensors import depth_messages, messages, topic_names
from catslam_ros.sensors.calibration import Calibration, CameraStream
from catslam_ros.sensors.depth_units import DepthUnits, once
from catslam_ros.sensors.frames import Mount
from catslam_ros.sensors.nearest import (
    OF_DEPTH,
    OF_RIG,
    Reach,
    check_nearest,
    lags_of,
    nearest_groups,
)
from catslam_ros.sensors.odometry import OdometryReader
from catslam_ros.sensors.pairing import check_groups, find_groups
from catslam_ros.sources.bag import selection
from catslam_ros.sources.bag.order import Reorderer
from catslam_ros.sources.bag.survey import BagSurvey, Topic
from catslam_ros.sources.source import Epoch, Measurement, Source

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Stream:
    """Groups of messages, one from each topic, in the order of their epochs and stamps."""

    topics: list[Topic]
    epochs: Array
    stamps_ns: Array
    numbers: Array
    """A row for each topic: the number of its message in each group, or -1 if it has none."""

    @classmethod
    def of(cls, topics: list[Topic], camera: Topic, reach: Reach | None = None) -> "_Stream":
        """The resets of `camera`'s clock divide the epochs. With no `reach`, stamps must match."""
        stamps_ns, parts = [topic.timeline.stamps_ns for topic in topics], []
        for rows in zip(*(t.timeline.by_epoch(camera.timeline) for t in topics), strict=True):
            own_ns = [stamps[row] for stamps, row in zip(stamps_ns, rows, strict=True)]
            groups: Sequence[Any] = nearest_groups(own_ns, reach) if reach else find_groups(own_ns)
            both = zip(rows, groups, strict=True)
            parts.append(np.array([np.append(row, -1)[group] for row, group in both]))
        numbers, what = np.hstack(parts), " and ".join(topic.name for topic in topics)
        if len(topics) > 1:
            streams, whole = [s.tolist() for s in stamps_ns], int((numbers >= 0).all(axis=0).sum())
            if reach:
                check_nearest(streams, whole, reach, what)
            else:
                check_groups(streams, whole, what)
        epochs = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        return cls(topics, epochs, stamps_ns[0][numbers[0]], numbers)

    def span(self, epoch: int) -> range:
        return range(*self.epochs.searchsorted([epoch, epoch + 1]).tolist())

    def part(self, spans: Iterable[range]) -> "_Stream":
        rows = np.array([row for span in spans for row in span], int)
        return _Stream(self.topics, self.epochs[rows], self.stamps_ns[rows], self.numbers[:, rows])


class Bag(Source):
    """A bag's chosen topics, read through the same sensor layer as a live robot's."""

    def __init__(self, bag: BagSurvey, config: Config, has_odometry_file: bool) -> None:
        ros, needs_odometry = config.ros, source_of(config).is_metric and not has_odometry_file
        with_depth = selection.choose_depth(bag, ros)
        cameras, sides = with_depth or selection.choose_cameras(bag, ros)
        self._depth = sides[1] if with_depth else None
        odometry = selection.choose_odometry(bag, ros, needs_odometry)
        base = ros.base_frame.lstrip("/") or (odometry and odometry.frame) or "base_link"
        given = selection.placed_by_settings(bag, ros, sides[:1] + cameras)
        self._bag, self._camera = bag, cameras[0]
        self._calibration = Calibration(bag.frames, once(partial(log.warning, "%s: %s", bag.path)))
        rig = [] if cameras == sides[:1] else cameras
        streams = ([self._described(t, given.get(t)) for t in topics] for topics in (sides, rig))
        sensors = self._calibration.sensors(base, *streams)
        lasers = selection.choose_lasers(bag, ros, self._laser_fault, sides if with_depth else [])
        if self._depth:
            self._units = DepthUnits(self._depth.name, config.depth_unit_m, once(log.warning))

        self._lasers = [_Stream.of([laser], self._camera) for laser in lasers]
        reach = OF_DEPTH if with_depth else None
        self._pairs = _Stream.of(sides, self._camera, reach) if sides else None
        if self._pairs and sensors.left_is_rig:
            self._frames = replace(self._pairs, topics=sides[:1], numbers=self._pairs.numbers[:1])
        else:
            self._frames = _Stream.of(cameras, self._camera, OF_RIG)
        sensors = replace(sensors, lasers=tuple(laser.name for laser in lasers))
        super().__init__("bag", sensors, self._frames.stamps_ns.tolist())
        self.pair_stamps_ns = self._pairs.stamps_ns.tolist() if self._pairs else []
        self.laser_mounts = {t.name: self._calibration.laser_mount(t.frame) for t in lasers}
        lenses = [sensors.stereo.left] if sensors.stereo else []
        cameras_on_tf = zip(sides[:1] + rig, [*lenses, *sensors.rig], strict=False)
        placed: list[tuple[Topic, Camera | str]] = [
            *cameras_on_tf,
            *((laser, laser.name) for laser in lasers),
        ]
        self.moving = {
            sensor
            for topic, sensor in placed
            if topic not in given and self._calibration.moves(topic.frame)
        }
        self._epochs = [
            Epoch(
                self._frames.span(n), self._pairs.span(n) if self._pairs else range(0), None, (), n
            )
            for n in range(len(self._camera.timeline.stretches))
        ]
        if odometry and needs_odometry:
            self._add_odometry(odometry, base)
        self.chosen = {
            "cameras": [topic.name for topic in cameras],
            "stereo": [] if with_depth else [topic.name for topic in sides],
            **({"depth": [sides[1].name]} if with_depth else {}),
            "lasers": list(sensors.lasers),
            "odometry": [odometry.name] if odometry and needs_odometry else [],
        }

    def epochs(self) -> list[Epoch]:
        return self._epochs

    def read(self, wanted: range) -> Iterator[tuple[int, tuple[Image, ...]]]:
        tones = tone_maps(len(self._frames.topics), is_stereo=False)
        for stream, _, (stamp_ns, *_), raws in self._merged([self._frames.part([wanted])]):
            if images := self._images(stream, stamp_ns, raws, tones):
                yield stamp_ns, images

    def events_by_epoch(self, epochs: Sequence[Epoch]) -> Iterator[tuple[Epoch, Measurement]]:
        by_number = {epoch.number: epoch for epoch in epochs}
        lasers = [laser.part(map(laser.span, by_number)) for laser in self._lasers]
        stereo = [self._pairs.part(e.pairs for e in epochs)] if self._pairs else []
        rig = [] if self.sensors.left_is_rig else [self._frames.part(e.frames for e in epochs)]
        tones = {s: tone_maps(len(s.topics), is_stereo=s in stereo) for s in (*stereo, *rig)}
        for stream, number, stamps_ns, raws in self._merged([*lasers, *stereo, *rig]):
            epoch, stamp_ns = by_number[number], stamps_ns[0]
            if stream in lasers:
                if scan := self._scan(stream.topics[0], stamp_ns, number, raws[0]):
                    yield epoch, scan
            elif images := self._images(stream, stamp_ns, raws, tones[stream]):
                parts = zip(stream.topics, raws, images, strict=True)
                colours = tuple(partial(self._colour, *part) for part in parts)
                if stream in rig:
                    mounts = self._calibration.rig_mounts(stamp_ns, number)
                    yield (
                        epoch,
                        Frame(
                            stamp_ns,
                            images,
                            colours=colours,
                            mounts=mounts,
                            lags_ns=lags_of(stamps_ns),
                        ),
                    )
                else:
                    mount = self._calibration.stereo_mount(stamp_ns, number)
                    extra: dict[str, Any] = {"colour": colours[0], "mount": mount}
                    if self._depth:
                        lag_ns = stamps_ns[1] - stamp_ns
                        yield epoch, DepthFrame(stamp_ns, images[0], images[1], lag_ns, **extra)
                    else:
                        yield epoch, StereoFrame(stamp_ns, images[0], images[1], **extra)

    def _described(self, images: Topic, mount: Mount | None) -> CameraStream:
        if images.fault:
            raise CatslamError(f"{images.name}: {images.fault}")
        topic = selection.camera_info(self._bag, images)
        info_topic = topic.name if topic else topic_names.info_topic(images.name)
        info = messages.camera_info(topic.first) if topic else None
        name, is_depth = images.name, images is self._depth
        return CameraStream(
            name, name, images.frame, images.size, info_topic, info, mount, is_depth
        )

    def _laser_fault(self, laser: Topic) -> str:
        try:
            self._calibration.laser_mount(laser.frame)
        except CatslamError as error:
            return str(error)
        return laser.fault

    def _add_odometry(self, topic: Topic, base: str) -> None:
        reader = OdometryReader(topic.name, self._bag.frames, base)
        frames, rows = (topic.first.header.frame_id, topic.frame), np.reshape(topic.poses, (-1, 7))
        for epoch, numbers in enumerate(topic.timeline.by_epoch(self._camera.timeline)):
            track, lost_ns = OdometryTrack(), []
            for number, stamp_ns in zip(
                numbers, topic.timeline.stamps_ns[numbers].tolist(), strict=True
            ):
                sample = reader.sample(stamp_ns, *frames, tuple(rows[number].tolist()))
                if not track.add(stamp_ns, sample.xyz_quat):
                    lost_ns.append(stamp_ns)
            self._epochs[epoch] = replace(self._epochs[epoch], odometry=track, lost_ns=lost_ns)
        if not any(epoch.odometry for epoch in self._epochs):
            raise CatslamError(f"{topic.name} has only NaN or zero quaternions; give --odometry")

    def _colour(self, topic: Topic, raw: bytes, grey: Image) -> Image | None:
        return messages.colour_image(self._bag.storage.decode(topic.type, raw), grey)

    def _merged(
        self, streams: list[_Stream]
    ) -> Iterator[tuple[_Stream, int, list[int], list[bytes]]]:
        """Each group's stream, epoch, stamps and raw messages. A missing message is empty."""
        uses = {t.name: np.zeros(t.count, np.uint16) for stream in streams for t in stream.topics}
        for stream in streams:
            for topic, numbers in zip(stream.topics, stream.numbers, strict=True):
                np.add.at(uses[topic.name], numbers[numbers >= 0], 1)
        turns = (
            zip(stream.epochs.tolist(), stream.stamps_ns.tolist(), repeat(rank), count())
            for rank, stream in enumerate(streams)
        )
        with closing(self._bag.storage.records()) as records, TemporaryFile() as overflow:
            shelf = Reorderer(records, uses, overflow)
            for epoch, stamp_ns, rank, index in heapq.merge(*turns):
                stream = streams[rank]
                wanted = [*zip(stream.topics, stream.numbers[:, index].tolist(), strict=True)]
                stamps_ns = [
                    int(t.timeline.stamps_ns[n]) if n >= 0 else stamp_ns for t, n in wanted
                ]
                raws = [shelf.take(t.name, n) if n >= 0 else b"" for t, n in wanted]
                yield stream, epoch, stamps_ns, raws

    def _images(
        self, stream: _Stream, stamp_ns: int, raws: list[bytes], tones: list[ToneMap]
    ) -> tuple[Image, ...]:
        """One for each topic, or none if any is corrupt."""
        images = []
        for topic, raw, tone in zip(stream.topics, raws, tones, strict=True):
            try:
                images.append(self._decoded(topic, stamp_ns, raw, tone))
            except CatslamError:
                self.skip(f"{topic.name} at {format_stamp(stamp_ns)}")
                return ()
            if images[-1].shape[::-1] != topic.size:
                raise CatslamError(
                    f"the images of {topic.name} change size at {format_stamp(stamp_ns)} s; "
                    "split the bag there"
                )
        return tuple(images)

    def _decoded(self, topic: Topic, stamp_ns: int, raw: bytes, tone: ToneMap) -> Image:
        """Depth that is missing or corrupt is all unknown, and its image goes on without it."""
        if topic is not self._depth:
            return messages.grey_image(self._bag.storage.decode(topic.type, raw), tone)
        values = np.zeros(topic.size[::-1], np.uint16)
        try:
            message = self._bag.storage.decode(topic.type, raw) if raw else None
            if message and not depth_messages.is_placeholder(message):
                values = depth_messages.depth_values(message)
        except CatslamError:
            self.skip(f"{topic.name} at {format_stamp(stamp_ns)}")
        return self._units.in_metres(values)

    def _scan(self, topic: Topic, stamp_ns: int, epoch: int, raw: bytes) -> Scan | None:
        moved = self._calibration.moved_mount(topic.frame, stamp_ns, epoch)
        try:
            message = self._bag.storage.decode(topic.type, raw)
            scan = topic.scan(message, moved or self.laser_mounts[topic.name])
        except CatslamError:
            self.skip(f"{topic.name} at {format_stamp(stamp_ns)}")
            return None
        return replace(scan, stamp_ns=stamp_ns)
