"""A bag as a recording."""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import repeat
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from catslam_ros.arrays import Array
from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.tone_mapping import ToneMap, tone_maps
from catslam_ros.formats.tum import format_stamp
from catslam_ros.geometry.camera import Camera
from catslam_ros.odometry.sources import source_of
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records.events import Device, Event, OdometrySample
from catslam_ros.records.findings import keep_fault, name_fault
from catslam_ros.sensors import topic_names
from catslam_ros.sensors.calibration import Calibration, CameraTopic
from catslam_ros.sensors.camera_infos import CameraInfos
from catslam_ros.sensors.decoding import ImageDecoder, Stream
from catslam_ros.sensors.depth_units import DepthUnits, once
from catslam_ros.sensors.frames import Mount
from catslam_ros.sensors.kinds.cameras import IMAGES, RIG, STEREO
from catslam_ros.sensors.kinds.depth_cameras import DEPTH_CAMERA
from catslam_ros.sensors.kinds.kind import Kind
from catslam_ros.sensors.kinds.odometry import OdometryReader
from catslam_ros.sensors.kinds.table import keyframe_device_kinds, pair_kind
from catslam_ros.sensors.pairing import check_groups, find_groups
from catslam_ros.sources.bag import selection
from catslam_ros.sources.bag.gnss_topics import choose_gnss, gnss_fixes
from catslam_ros.sources.bag.imu_topics import choose_imu, imu_tracks
from catslam_ros.sources.bag.storage import Reorderer
from catslam_ros.sources.bag.survey import BagSurvey, Topic
from catslam_ros.sources.source import Segment, Source
from catslam_ros.sources.timing import Timing, timing_of

MAX_CLOCK_OFFSET_S = 1.0
"""Topics whose stamps differ by more than this, when they are recorded, have different clocks."""


class _Groups:
    """Which messages of one sensor's topics go together."""

    def __init__(self, kind: Kind[Any], topics: list[Topic], pacer: Topic) -> None:
        """The resets of `pacer`'s clock divide the segments."""
        self.kind = kind
        self.topics = topics
        self.name = topics[0].name if kind.topic else kind.name
        self.numbers: list[Array] = []
        """For each segment, a row for each topic: its message's number in each group, or -1."""
        stamps_ns = [topic.timeline.stamps_ns for topic in topics]
        for rows in zip(*(t.timeline.by_segment(pacer.timeline) for t in topics), strict=True):
            own_ns = [stamps[row].tolist() for stamps, row in zip(stamps_ns, rows, strict=True)]
            both = zip(rows, find_groups(own_ns, kind.window), strict=True)
            self.numbers.append(np.array([np.append(row, -1)[group] for row, group in both]))
        self.stamps_ns: list[list[int]] = [stamps_ns[0][n[0]].tolist() for n in self.numbers]
        if len(topics) > 1:
            what = " and ".join(topic.name for topic in topics)
            streams = [stamps.tolist() for stamps in stamps_ns]
            check_groups(streams, np.hstack(self.numbers), kind.window, what)


class _BagImages(ImageDecoder):
    """The decoder of a recorded camera."""

    def __init__(
        self,
        source: Source,
        images: Topic,
        infos: Topic | None,
        tone: ToneMap,
        units: DepthUnits | None,
    ) -> None:
        super().__init__(tone, units)
        self.size_in_use = images.size
        self._source = source
        self._topic = images.name
        self._infos = infos.infos if infos else CameraInfos()

    @property
    def topic(self) -> str:
        return self._topic

    @property
    def infos(self) -> CameraInfos:
        return self._infos

    def on_corrupt(self, stamp_ns: int, error: CatslamError) -> None:
        self._source.skip(_message_name(self._topic, stamp_ns))

    def on_unfitting(self, error: CatslamError) -> None:
        assert self.size
        width, height = self.size
        self._source.skip(f"{self._topic} in {width}x{height}", f"has changed size, and {error}")
        keep_fault("camera_size", f"{self._topic} changes size, and {error}")

    def on_unusable(self, error: CatslamError) -> None:
        """The first image was usable, so this one differs in its size or its frame."""
        self._source.skip(f"some images of {self._topic}", f"has changed, and {error}")


def _message_name(topic: str, stamp_ns: int) -> str:
    return f"{topic} at {format_stamp(stamp_ns)}"


class Bag(Source):
    """A bag's chosen topics, read through the same sensor layer as a live robot's."""

    def __init__(
        self,
        bag: BagSurvey,
        config: Config,
        has_odometry_file: bool,
        has_imu_file: bool = False,
        has_gnss_file: bool = False,
    ) -> None:
        ros = selection.without_absent_camera(bag, config.ros)
        needs_odometry = source_of(config).is_metric and not has_odometry_file
        with_depth = selection.choose_depth(bag, ros)
        receiver = None if has_gnss_file else choose_gnss(bag, ros)
        has_fixes = bool(receiver or has_gnss_file)
        cameras, sides = with_depth or selection.choose_cameras(bag, ros, has_fixes)
        rig = [] if cameras == sides[:1] else cameras
        odometry = selection.choose_odometry(bag, ros, needs_odometry)
        base, odometry = selection.choose_base(bag, ros, odometry, has_camera=bool(cameras))
        self._given = given = selection.placed_by_settings(bag, ros, sides, cameras)
        self._bag = bag
        warn = once(partial(name_fault, "depth_values"))
        units = partial(DepthUnits, unit_m=config.depth_unit_m, warn=warn)
        self._units = {depth: units(depth.name) for depth in (sides[1:] if with_depth else [])}
        self._calibration = Calibration(bag.frames, once(partial(name_fault, "calibration")))
        described = ([self._described(t, given.get(t)) for t in topics] for topics in (sides, rig))
        sensors = self._calibration.sensors(base, *described)
        self.chosen = {
            "cameras": [topic.name for topic in cameras],
            "stereo": [] if with_depth else [topic.name for topic in sides],
            **({"depth": [sides[1].name]} if with_depth else {}),
        }
        lenses = [*([sensors.stereo.left] if sensors.stereo else []), *sensors.rig]
        placed: dict[Topic, Camera | str] = dict(zip(sides[:1] + rig, lenses, strict=False))

        devices: list[tuple[Kind[Any], Topic]] = []
        depths = selection.choose_depth_cameras(bag, ros, sides, bool(cameras), self._depth_fault)
        self._units |= {depth: units(depth.name, is_alone=True) for depth in depths}
        for kind in keyframe_device_kinds():
            if kind is not DEPTH_CAMERA:
                topics = selection.choose_devices(bag, ros, kind, self._fault, with_depth, depths)
            elif not (topics := depths):
                continue
            if not cameras:  # The first laser paces the frames.
                topics.sort(
                    key=lambda topic: (not self._is_planar(topic), not self._is_lidar(topic))
                )
            self.chosen[f"{kind.name}s"] = [topic.name for topic in topics]
            for topic in topics:
                mount = given.get(topic) or self._calibration.device_mount(topic.frame)
                device = Device(kind.name, topic.name, mount)
                sensors = replace(sensors, devices=(*sensors.devices, device))
                devices.append((kind, topic))
                placed[topic] = topic.name
        if has_fixes and not (cameras or devices or odometry or (receiver and has_odometry_file)):
            fix = "leave it out and give any folder" if has_odometry_file else "give --odometry"
            raise CatslamError(f"{bag.path} has no odometry to go with the fixes; {fix}")
        if not (cameras or sensors.lasers or has_fixes):
            raise CatslamError(
                f"{bag.path} has no laser that can be used, and no camera is; record a LaserScan "
                "with its transform, or unset ros.cameras"
            )
        pacer = next(filter(None, [*cameras, *(topic for _, topic in devices), odometry, receiver]))
        self._groups = [_Groups(kind, [topic], pacer) for kind, topic in devices]
        if sides:
            self._groups.append(_Groups(pair_kind(sensors), sides, pacer))
        if cameras and not sensors.left_is_rig:
            self._groups.append(_Groups(RIG, cameras, pacer))
        segments = [
            Segment({groups.name: groups.stamps_ns[n] for groups in self._groups}, number=n)
            for n in range(len(pacer.timeline.stretches))
        ]
        super().__init__("bag", sensors, segments)
        self.has_planar_laser = any(self._is_planar(topic) for _, topic in devices)
        self.lidars = [topic.name for _, topic in devices if self._is_lidar(topic)]
        on_tf = placed.keys() - given
        self.moving = {placed[topic] for topic in on_tf if self._calibration.moves(topic.frame)}
        self.chosen["odometry"] = [odometry.name] if odometry and needs_odometry else []
        used = [topic for groups in reversed(self._groups) for topic in groups.topics]
        if odometry and needs_odometry:
            self._add_odometry(odometry, base, pacer)
            used.append(odometry)
        imus = [] if has_imu_file else choose_imu(bag, ros, pacer, self._calibration)
        self._add_imu(imus, pacer)
        self._used = list(dict.fromkeys(used + imus))
        for topic in self._used:
            if fault := topic.clock_fault(pacer, MAX_CLOCK_OFFSET_S):
                name_fault("clock", fault)
        if receiver:
            self.chosen["gnss"] = [receiver.name]
            self._used.append(receiver)
            for n, fixes in enumerate(gnss_fixes(receiver, pacer, self._calibration, ros)):
                self.segments[n] = replace(self.segments[n], fixes=fixes)

    def timings(self) -> list[Timing]:
        """By topic."""
        return [
            timing_of(t.name, [t.timeline.stamps_ns[n] for n in t.timeline.stretches], t.latency_s)
            for t in self._used
        ]

    def events(self, segments: Sequence[Segment]) -> Iterator[tuple[Segment, Event]]:
        streams = list(map(self._stream, self._groups))
        for segment, rank, stamps_ns, group in self._merged(segments):
            stream = streams[rank]
            if group[0] is None:
                continue
            try:
                event = stream.decode(
                    group, stamps_ns, self.sensors, self._calibration, segment.number
                )
            except CatslamError:
                if stream.cameras:
                    raise
                self._skip_message(stream.name, stamps_ns[0])
            else:
                if event:
                    yield segment, event

    def _described(self, images: Topic, mount: Mount | None) -> CameraTopic:
        if images.fault:
            raise CatslamError(f"{images.name}: {images.fault}")
        topic = selection.camera_info(self._bag, images)
        info_topic = topic.name if topic else topic_names.info_topic(images.name)
        info = topic.infos.best(images.size) if topic else None
        name = images.name
        is_depth = images in self._units
        return CameraTopic(name, name, images.frame, images.size, info_topic, info, mount, is_depth)

    def _fault(self, device: Topic) -> str:
        try:
            self._calibration.device_mount(device.frame)
        except CatslamError as error:
            return str(error)
        return device.fault

    def _depth_fault(self, depth: Topic) -> str:
        if depth.fault:
            return depth.fault
        infos = selection.camera_info(self._bag, depth)
        try:
            _BagImages(self, depth, infos, ToneMap(), None).own_lens(depth.size)
            if depth not in self._given:
                self._calibration.depth_mount(depth.name, depth.frame)
        except CatslamError as error:
            return str(error)
        return ""

    def _is_planar(self, device: Topic) -> bool:
        if not device.scan or not len(device.scan.points) or self._calibration.moves(device.frame):
            return False
        return replace(device.scan, mount=self._calibration.device_mount(device.frame)).is_planar

    def _is_lidar(self, device: Topic) -> bool:
        return bool(
            device.scan and device.scan.is_lidar and not self._calibration.moves(device.frame)
        )

    def _add_odometry(self, topic: Topic, base: str, pacer: Topic) -> None:
        reader = OdometryReader(topic.name, self._bag.frames, base)
        frames = topic.first.header.frame_id, topic.frame
        rows = np.reshape(topic.values, (-1, 7))
        for n, numbers in enumerate(topic.timeline.by_segment(pacer.timeline)):
            track = OdometryTrack()
            lost_ns = []
            stamps_ns = topic.timeline.stamps_ns[numbers].tolist()
            for stamp_ns, row in zip(stamps_ns, rows[numbers], strict=True):
                sample = reader.of_base(OdometrySample(stamp_ns, tuple(row.tolist())), *frames)
                if not track.add(stamp_ns, sample.xyz_quat):
                    lost_ns.append(stamp_ns)
            self.segments[n] = replace(self.segments[n], odometry=track, lost_ns=lost_ns)
        if any(segment.odometry for segment in self.segments):
            return
        if not (self.has_planar_laser or self.lidars):
            raise CatslamError(f"{topic.name} has only NaN or zero quaternions; give --odometry")
        fault = "it has only NaN or zero quaternions; check its publisher"
        name_fault("odometry_unused", f"{topic.name} is not used: {fault}")
        self.segments = [replace(segment, odometry=None, lost_ns=()) for segment in self.segments]
        self.chosen["odometry"] = []

    def _add_imu(self, topics: list[Topic], pacer: Topic) -> None:
        if topics:
            self.chosen["imu"] = [topic.name for topic in topics]
        self.moving |= {topic.name for topic in topics if self._calibration.moves(topic.frame)}
        tracks = [imu_tracks(topic, pacer, self._calibration) for topic in topics]
        for n, segment in enumerate(self.segments):
            self.segments[n] = replace(segment, imus=[each[n] for each in tracks])

    def _stream(self, groups: _Groups) -> Stream:
        """A new one for each reading, since a tone map remembers the images before."""
        topics = [topic for topic in groups.topics if topic.type in IMAGES]
        tones = tone_maps(len(topics), is_stereo=groups.kind is STEREO)
        cameras = [
            _BagImages(self, t, selection.camera_info(self._bag, t), tone, self._units.get(t))
            for t, tone in zip(topics, tones, strict=False)
        ]
        return Stream(groups.kind, groups.name, cameras, self._given.get(groups.topics[0]))

    def _merged(
        self, segments: Sequence[Segment]
    ) -> Iterator[tuple[Segment, int, list[int], list[Any]]]:
        """Each group's segment, index in `_groups`, stamps and messages. A missing one is None."""
        uses = {t.name: np.zeros(t.count, np.uint16) for g in self._groups for t in g.topics}
        turns = []
        for at, segment in enumerate(segments):
            for rank, groups in enumerate(self._groups):
                kept = segment.indices(groups.name, groups.stamps_ns[segment.number])
                rows = groups.numbers[segment.number][:, kept.start : kept.stop]
                for topic, numbers in zip(groups.topics, rows, strict=True):
                    np.add.at(uses[topic.name], numbers[numbers >= 0], 1)
                turns.append(zip(repeat(at), segment.stamps_ns[groups.name], repeat(rank), rows.T))
        with closing(self._bag.storage.records()) as records, TemporaryFile() as overflow:
            reorderer = Reorderer(records, uses, overflow)
            for at, first_ns, rank, numbers in heapq.merge(*turns):
                stamps_ns, group = [], []
                for topic, n in zip(self._groups[rank].topics, numbers.tolist(), strict=True):
                    stamps_ns.append(int(topic.timeline.stamps_ns[n]) if n >= 0 else first_ns)
                    raw = reorderer.take(topic.name, n) if n >= 0 else None
                    group.append(None if raw is None else self._message(topic, stamps_ns[-1], raw))
                yield segments[at], rank, stamps_ns, group

    def _message(self, topic: Topic, stamp_ns: int, raw: bytes) -> Any:
        try:
            return self._bag.storage.decode(topic.type, raw)
        except CatslamError:
            self._skip_message(topic.name, stamp_ns)
            return None

    def _skip_message(self, topic: str, stamp_ns: int) -> None:
        self.skip(_message_name(topic, stamp_ns))
