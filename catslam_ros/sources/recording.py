"""Open any kind of recording, and give its events in order."""

import logging
import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby, product
from pathlib import Path

import numpy as np

from catslam_ros.config import NO_GNSS, NO_IMU, Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.carmen import is_carmen
from catslam_ros.formats.image_files import entries, list_images
from catslam_ros.formats.tum import format_span, read_odometry
from catslam_ros.odometry.sources import SOURCES, choose
from catslam_ros.odometry.track import END_TOLERANCE_NS, OdometryTrack
from catslam_ros.records.events import Device, Event, OdometrySample, PairFrame
from catslam_ros.records.findings import name_fault
from catslam_ros.sensors.buffers import MEMORY_NS
from catslam_ros.sensors.frames import IDENTITY
from catslam_ros.sensors.kinds.cameras import RIG
from catslam_ros.sensors.kinds.gnss import GNSS
from catslam_ros.sensors.kinds.imu import IMU
from catslam_ros.sensors.kinds.odometry import ODOMETRY
from catslam_ros.sensors.kinds.table import pacer_of, pair_kind, stream_of
from catslam_ros.sensors.odometry_frame import of_base
from catslam_ros.sources.bag.reader import Bag
from catslam_ros.sources.bag.selection import choices_made
from catslam_ros.sources.bag.storage import is_bag
from catslam_ros.sources.bag.survey import BagSurvey
from catslam_ros.sources.datasets import video
from catslam_ros.sources.datasets.carmen_log import open_carmen_log
from catslam_ros.sources.datasets.euroc import is_euroc, open_euroc
from catslam_ros.sources.datasets.folder import Folder
from catslam_ros.sources.datasets.gnss_files import read_fixes
from catslam_ros.sources.datasets.image_folder import (
    is_stereo_folder,
    open_image_folder,
    open_stereo_folder,
)
from catslam_ros.sources.datasets.imu_files import given_mount, read_imu
from catslam_ros.sources.datasets.kitti import is_kitti, open_kitti
from catslam_ros.sources.datasets.new_college import is_new_college, open_new_college
from catslam_ros.sources.datasets.rig_folder import is_rig_folder, open_rig_folder
from catslam_ros.sources.datasets.tum_rgbd import is_tum_rgbd, open_tum_rgbd
from catslam_ros.sources.gnss_track import usable_fixes, with_fixes
from catslam_ros.sources.imu_track import ImuTrack, usable, with_imu
from catslam_ros.sources.source import Segment, Source, track_timings
from catslam_ros.sources.timing import START_NS, Timing, check_heard, timing_of

log = logging.getLogger(__name__)

MAX_VIDEO_PERIOD_NS = 300_000_000
"""Images further apart than this overlap too little to estimate motion from."""
MAX_LIDAR_PERIOD_NS = 600_000_000
MAX_SEARCH_DEPTH, MAX_SEARCH_WIDTH = 3, 200
_KINDS = (
    "a bag, a CARMEN log, a KITTI odometry, EuRoC, TUM RGB-D, New College or rig folder, a folder "
    "of images or a video"
)
_FOLDERS: dict[Callable[[Path], object], Callable[[Path, float], Source]] = {
    is_rig_folder: open_rig_folder,
    is_tum_rgbd: open_tum_rgbd,
    is_kitti: lambda path, _: open_kitti(path),
    is_euroc: lambda path, _: open_euroc(path),
    is_new_college: lambda path, _: open_new_college(path),
    is_stereo_folder: lambda path, _: open_stereo_folder(path),
    list_images: lambda path, _: open_image_folder(path),
}
"""How each kind of folder is recognised, and opened with the unit of its depth."""


class Recording:
    """Any kind of recording, as events in time order that are decoded as they are asked for.

    A corrupt image is found only then, so it still counts in `stamps_ns` and the length.
    """

    def __init__(
        self,
        path: Path,
        source: Source,
        odometry: OdometryTrack | None,
        config: Config | None = None,
        imu: Path | None = None,
        gnss: Path | None = None,
    ) -> None:
        """`odometry` is a file's, and replaces the source's own. So do `imu` and `gnss`."""
        config = config or Config()
        settings = config.odometry
        self.path = path
        self.kind = source.kind
        self.sensors = source.sensors
        self.rig = source.sensors.rig
        self.moving = source.moving
        self.own_stamps_ns = source.own_stamps_ns
        self._source = source
        self._pairs = pair_kind(self.sensors).name
        self._pacer = pacer_of(self.sensors)
        if self._pacer == RIG.name and self.sensors.left_is_rig:
            self._pacer = self._pairs
        segments = source.segments
        if odometry is not None:
            if cameras := (self.sensors.stereo.left,) if self.sensors.stereo else self.rig:
                odometry = of_base(odometry, cameras[0].mount, settings.file_frame)
            segments = [replace(segment, odometry=odometry, lost_ns=()) for segment in segments]
        if self._pacer == ODOMETRY.name:
            segments = [_paced_by_odometry(segment, path) for segment in segments]
        has_laser = source.has_planar_laser or bool(source.lidars)
        by_laser = has_laser and SOURCES[self._chosen(settings.source, segments)].needs_scans
        if by_laser and odometry is None:
            segments = [_without_stray_wheels(segment, self._pacer) for segment in segments]
        segments = _trimmed(segments, self._pacer, self._pairs, needs_wheels=not by_laser)
        self.segments = self._with_usable_imus(segments, imu, config)
        """Only those frames that the stereo pairs span, and the odometry unless a laser steers."""
        self._add_fixes(gnss, config)
        self._given = odometry, self.segments[0].imus if imu else ()
        self._check_devices()
        imus = (Device(IMU.name, it.name, it.mount) for s in self.segments for it in s.imus)
        self.sensors = replace(self.sensors, devices=(*self.sensors.devices, *dict.fromkeys(imus)))
        self.odometry = self.segments[0].odometry
        """Up to the first reset of the clock, if there is one."""
        self.stamps_ns = [ns for each in self.segments for ns in each.stamps_ns[self._pacer]]
        """Of the stream that paces the frames."""
        self.pair_stamps_ns = [ns for s in self.segments for ns in s.stamps_ns.get(self._pairs, ())]

    def __len__(self) -> int:
        return len(self.stamps_ns)

    @property
    def skipped(self) -> list[str]:
        """The names of the unreadable images and scans that have been met."""
        return self._source.skipped

    def timings(self) -> list[Timing]:
        """Of each sensor, before any frame is left out. A file's replaces one of the same name."""
        timings = *self._source.timings(), *track_timings(*self._given)
        if fixes := self.segments[0].fixes:
            timings = timing_of(fixes[0].sensor, [[fix.stamp_ns for fix in fixes]]), *timings
        return list({timing.name: timing for timing in timings}.values())

    def odometry_source(self, setting: str) -> str:
        """Resolve the setting `odometry.source` for this recording."""
        chosen = self._chosen(setting, self.segments)
        if not self.rig and not SOURCES[chosen].is_metric:
            raise CatslamError(
                f"{self.path} has no camera, so it needs a level planar laser or odometry, or a 3D "
                "lidar, with "
                "odometry.source as auto; a file of odometry goes with --odometry FILE.tum"
            )
        if self.sensors.receivers and not SOURCES[chosen].is_metric:
            log.warning("the fixes are not used: they need odometry in metres, as by --odometry")
        return chosen

    def events(self) -> Iterator[Event]:
        """Everything but the odometry, in time order. Of equal stamps, the frame comes last."""
        for segment, pairs in groupby(self._events(), lambda pair: pair[0]):
            events = with_fixes(segment.fixes, (event for _, event in pairs), ahead=False)
            yield from with_imu(segment.imus, events, ahead=False)

    def events_with_odometry(self) -> Iterator[Event]:
        """The events, each after enough odometry and IMU samples to interpolate at its stamp."""
        for segment, pairs in groupby(self._events(), lambda pair: pair[0]):
            events = _with_samples(segment, (event for _, event in pairs))
            events = with_fixes(segment.fixes, events, ahead=True)
            yield from with_imu(segment.imus, events, ahead=True)

    def _check_devices(self) -> None:
        devices = *self.sensors.lasers, *self.sensors.depth_cameras
        for segment, device in product(self.segments, devices):
            own_ns, frames_ns = (np.array(segment.stamps_ns[n]) for n in (device.name, self._pacer))
            check_heard(device.kind, device.name, own_ns, frames_ns, MEMORY_NS)

    def _add_fixes(self, file: Path | None, config: Config) -> None:
        ros = config.ros
        given = read_fixes(file, self.sensors) if file else [] if ros.gnss == [NO_GNSS] else None
        if given and ros.gnss_antenna_m:
            given = [replace(fix, mount=(*ros.gnss_antenna_m, *IDENTITY[3:])) for fix in given]
        for n, segment in enumerate(self.segments):
            fixes = segment.fixes if given is None else given
            self.segments[n] = replace(
                segment, fixes=usable_fixes(fixes, segment.stamps_ns[self._pacer])
            )
        if first := next((fix for segment in self.segments for fix in segment.fixes), None):
            receiver = Device(GNSS.name, first.sensor, first.mount)
            self.sensors = replace(self.sensors, devices=(*self.sensors.devices, receiver))

    def _with_usable_imus(
        self, segments: list[Segment], file: Path | None, config: Config
    ) -> list[Segment]:
        given: list[ImuTrack] | None = [] if config.ros.imu == [NO_IMU] else None
        if file:
            track = read_imu(file, file.name)
            given = [replace(track, mount=given_mount(file, track, self.sensors, segments[0].imus))]
        kept = []
        for segment in segments:
            frames_ns = segment.stamps_ns[self._pacer]
            tracks = (usable(it, frames_ns) for it in (segment.imus if given is None else given))
            kept.append(replace(segment, imus=list(filter(None, tracks))))
        return kept

    def _chosen(self, setting: str, segments: list[Segment]) -> str:
        has_pairs, has_odometry = self.sensors.stereo is not None, segments[0].odometry is not None
        stream = self._pairs if has_pairs else self._pacer
        stamps_ns = [ns for segment in segments for ns in segment.stamps_ns[stream]]
        is_video = len(stamps_ns) > 1 and bool(np.median(np.diff(stamps_ns)) < MAX_VIDEO_PERIOD_NS)
        has_laser = self._source.has_planar_laser
        has_lidar = bool(self._source.lidars)
        if setting == "auto" and (self.rig or has_odometry):
            lidars_ns = (s.stamps_ns[name] for s in segments for name in self._source.lidars)
            has_lidar = any(_can_track(scans_ns, stamps_ns) for scans_ns in lidars_ns)
        return choose(setting, self.path, has_pairs, has_odometry, is_video, has_laser, has_lidar)

    def _events(self) -> Iterator[tuple[Segment, Event]]:
        if self._pacer == ODOMETRY.name:
            for segment in self.segments:
                assert segment.odometry
                yield from ((segment, OdometrySample(*it)) for it in segment.odometry.samples())
            return
        any_read = False
        left_is_rig = self.sensors.left_is_rig
        for segment, event in self._source.events(self.segments):
            any_read = any_read or stream_of(event) == self._pacer
            yield segment, event
            if left_is_rig and isinstance(event, PairFrame):
                yield segment, event.left_frame()
        if not any_read:
            what = "image" if self.rig else "scan"
            raise CatslamError(f"every frame of {self.path} has a corrupt {what}; copy it again")


def open_recording(
    path: Path,
    odometry: Path | None = None,
    config: Config | None = None,
    imu: Path | None = None,
    gnss: Path | None = None,
) -> Recording:
    """Detect what `path` is, and keep the frames that its odometry covers.

    Files of odometry, of an IMU and of fixes replace the recording's own. `config.ros` chooses a
    bag's topics.
    """
    track = None if odometry is None else read_odometry(odometry)
    config = config or Config()
    try:
        if is_bag(path):
            source: Source = Bag(
                BagSurvey(path), config, track is not None, imu is not None, gnss is not None
            )
        else:
            source = _open_source(path, config.depth_unit_m, gnss is not None)
            if unused := choices_made(config.ros):
                log.warning(
                    "ignored %s: %s is not a bag; a rig.yaml describes the sensors of a folder",
                    *(", ".join(unused), path),
                )
    except OSError as error:
        raise CatslamError(f"cannot read {error.filename or path}: {error.strerror}") from None
    return Recording(path, source, track, config, imu, gnss)


def _open_source(path: Path, depth_unit_m: float, has_fixes: bool) -> Source:
    if not path.exists():
        raise CatslamError(f"{path} does not exist; check the path")
    if not path.is_dir():
        if path.is_file() and path.suffix.lower() in video.SUFFIXES:
            return video.Video(path)
        if is_carmen(path):
            return open_carmen_log(path)
        raise CatslamError(
            f"{path} is not a known kind of recording; give {_KINDS} ({', '.join(video.SUFFIXES)})"
        )
    for recognises, open_folder in _FOLDERS.items():
        if recognises(path):
            return open_folder(path, depth_unit_m)
    contents = entries(path)
    if choices := _nearest_recordings(contents):
        names = ", ".join(map(str, choices[:5])) + (", ..." if len(choices) > 5 else "")
        raise CatslamError(f"{path} has no images of its own; choose one of {names}")
    if has_fixes:
        return Folder("odometry and fixes", path)
    raise CatslamError(f"{path} {'has no images' if contents else 'is empty'}; give {_KINDS}")


def _nearest_recordings(paths: list[Path]) -> list[Path]:
    """Data sets unpack into a few levels of folders, such as KITTI's dataset/sequences/00."""
    for _ in range(MAX_SEARCH_DEPTH):
        if found := list(filter(_looks_like_recording, paths)):
            return found
        parents = paths
        paths = []
        for parent in parents:
            with suppress(OSError):
                paths += entries(parent)
        del paths[MAX_SEARCH_WIDTH:]
    return []


def _looks_like_recording(path: Path) -> bool:
    try:
        if not path.is_dir():
            return path.suffix.lower() in video.SUFFIXES or is_bag(path) or is_carmen(path)
        return is_bag(path) or any(recognises(path) for recognises in _FOLDERS)
    except (OSError, CatslamError):
        return False


def _can_track(scans_ns: list[int], frames_ns: list[int]) -> bool:
    """Whether a lidar's scans come often enough to be matched, and on the frames' clock."""
    if len(scans_ns) < 3 or np.median(np.diff(scans_ns)) > MAX_LIDAR_PERIOD_NS:
        return False
    return bool(frames_ns) and scans_ns[0] < max(frames_ns) and min(frames_ns) < scans_ns[-1]


def _with_samples(segment: Segment, events: Iterator[Event]) -> Iterator[Event]:
    """Samples that were no pose go out too, as on a robot, so that a long gap ends the session."""
    if not (track := segment.odometry):
        yield from events
        return
    samples = track.samples()
    lost_ns = deque(segment.lost_ns)
    sent: OdometrySample | None = None
    for event in events:
        while sent is None or sent.stamp_ns < event.stamp_ns:
            if (sample := next(samples, None)) is None:
                # An image may be stamped a rounding error after the last pose.
                if sent and track.covers(event.stamp_ns):
                    yield (sent := OdometrySample(event.stamp_ns, sent.xyz_quat))
                break
            while lost_ns and lost_ns[0] < sample[0]:
                yield OdometrySample(lost_ns.popleft(), (math.nan,) * 7)
            yield (sent := OdometrySample(*sample))
        if not isinstance(event, OdometrySample):
            yield event


def _paced_by_odometry(segment: Segment, path: Path) -> Segment:
    if segment.odometry is None:
        raise CatslamError(
            f"{path} has no camera and no laser, so its fixes need odometry; give it with "
            "--odometry FILE.tum"
        )
    return replace(segment, stamps_ns={ODOMETRY.name: [ns for ns, _ in segment.odometry.samples()]})


def _without_stray_wheels(segment: Segment, pacer: str) -> Segment:
    """A laser does without wheels that are on another clock."""
    track = segment.odometry
    if (
        not track
        or not segment.stamps_ns[pacer]
        or any(map(track.covers, segment.stamps_ns[pacer]))
    ):
        return segment
    ours = format_span([track.first_ns or 0, track.last_ns or 0])
    name_fault(
        "odometry_clock",
        f"the odometry is not used: it spans {ours} and the frames "
        f"{format_span(segment.stamps_ns[pacer])}; put both on one clock",
    )
    return replace(segment, odometry=None, lost_ns=())


def _trimmed(segments: list[Segment], pacer: str, pairs: str, needs_wheels: bool) -> list[Segment]:
    """A segment with no usable frame is left out. It is an error if all are."""
    kept, errors = [], []
    for segment in segments:
        try:
            kept.append(_trim(segment, pacer, pairs, needs_wheels))
        except CatslamError as error:
            errors.append(error)
    if not kept:
        raise errors[0]
    for fault in errors:
        log.warning("left out a stretch between resets of the clock: %s", fault)
    return kept


def _trim(segment: Segment, pacer: str, pairs: str, needs_wheels: bool) -> Segment:
    streams = dict(segment.stamps_ns)
    track = segment.odometry
    lacks_wheels = needs_wheels and track is not None and not track
    if not streams[pacer] or streams.get(pairs) == [] or lacks_wheels:
        raise CatslamError("a sensor or the odometry has no messages there")
    frames = "images" if pacer in (RIG.name, pairs) else "scans"
    if pairs_ns := streams.get(pairs):
        streams[pacer] = _within(
            streams[pacer], frames, "stereo camera", pairs_ns[0], pairs_ns[-1], 0
        )
    if track and track.first_ns is not None and track.last_ns is not None:
        ends_ns = track.first_ns, track.last_ns
        if needs_wheels or not any(map(track.covers, streams[pacer])):
            streams[pacer] = _within(streams[pacer], frames, "odometry", *ends_ns, END_TOLERANCE_NS)
    if pairs_ns:
        # From the last pair up to the first frame, to the first pair from the last frame on.
        first = max(bisect_right(pairs_ns, streams[pacer][0]) - 1, 0)
        streams[pairs] = pairs_ns[first : bisect_left(pairs_ns, streams[pacer][-1]) + 1]
    return replace(segment, stamps_ns=streams)


def _within(
    stamps_ns: list[int], frames: str, what: str, first_ns: int, last_ns: int, slack_ns: int
) -> list[int]:
    inside = [ns for ns in stamps_ns if first_ns - slack_ns <= ns <= last_ns + slack_ns]
    theirs = format_span([first_ns, last_ns])
    spans = f"the {frames} span {format_span(stamps_ns)} and the {what} {theirs}"
    if not inside:
        raise CatslamError(
            f"the {what} does not overlap the {frames} in time: {spans}; put both on one clock"
            + " (a folder's times.txt gives its images their times)" * (frames == "images")
        )
    if outside := len(stamps_ns) - len(inside):
        text = f"left out {outside} of {len(stamps_ns)} frames with no {what}: {spans}"
        if max(inside[0] - stamps_ns[0], stamps_ns[-1] - inside[-1]) > START_NS:
            name_fault("overlap", f"{text}; record both throughout, on one clock")
        else:
            log.warning(text)
    return inside
