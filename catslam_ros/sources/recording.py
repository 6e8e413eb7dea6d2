"""Open any kind of recording, and join its images with odometry."""

import logging
import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import entries, list_images
from catslam_ros.formats.tum import format_stamp, read_odometry
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.sources import choose
from catslam_ros.odometry.track import END_TOLERANCE_NS, OdometryTrack
from catslam_ros.records.events import Event, Frame, OdometrySample, PairFrame
from catslam_ros.sensors.odometry_frame import of_base
from catslam_ros.sources.bag.reader import Bag
from catslam_ros.sources.bag.selection import choices_made
from catslam_ros.sources.bag.storage import is_bag
from catslam_ros.sources.bag.survey import BagSurvey
from catslam_ros.sources.datasets import video
from catslam_ros.sources.datasets.euroc import is_euroc, open_euroc
from catslam_ros.sources.datasets.image_folder import (
    is_stereo_folder,
    open_image_folder,
    open_stereo_folder,
)
from catslam_ros.sources.datasets.kitti import is_kitti, open_kitti
from catslam_ros.sources.datasets.new_college import is_new_college, open_new_college
from catslam_ros.sources.datasets.rig_folder import is_rig_folder, open_rig_folder
from catslam_ros.sources.datasets.tum_rgbd import is_tum_rgbd, open_tum_rgbd
from catslam_ros.sources.source import Epoch, Measurement, Source

log = logging.getLogger(__name__)

MAX_VIDEO_PERIOD_NS = 300_000_000
"""Images further apart than this overlap too little to estimate motion from."""
MAX_SEARCH_DEPTH, MAX_SEARCH_WIDTH = 3, 200
_KINDS = (
    "a bag, a KITTI odometry, EuRoC, TUM RGB-D, New College or rig folder, a folder of images or "
    "a video"
)
_DEPTH_FOLDERS = (is_rig_folder, open_rig_folder), (is_tum_rgbd, open_tum_rgbd)
"""Those that may hold depth, and so take its unit."""
_FOLDERS: tuple[tuple[Callable[[Path], object], Callable[[Path], Source]], ...] = (
    (is_kitti, open_kitti),
    (is_euroc, open_euroc),
    (is_new_college, open_new_college),
    (is_stereo_folder, open_stereo_folder),
    (list_images, open_image_folder),
)


class Recording:
    """Any kind of recording, as events in time order that are decoded as they are asked for.

    A corrupt image is found only then, so it still counts in `stamps_ns` and the length.
    """

    def __init__(
        self, path: Path, source: Source, odometry: OdometryTrack | None, file_frame: str = "auto"
    ) -> None:
        """`odometry` is a file's, and `file_frame` the setting that says whose poses it holds."""
        self.path = path
        self.kind = source.kind
        self.sensors = source.sensors
        self.rig = source.sensors.rig
        self.laser_mounts = source.laser_mounts
        self.moving = source.moving
        self._source = source
        epochs = source.epochs()
        if odometry is not None:
            camera = self.sensors.stereo.left if self.sensors.stereo else self.rig[0]
            odometry = of_base(odometry, camera.mount, file_frame)
            epochs = [replace(epoch, odometry=odometry, lost_ns=()) for epoch in epochs]
        self.epochs = _trimmed(source, epochs)
        """Only those frames that the stereo pairs and the odometry span."""
        self.odometry = self.epochs[0].odometry
        """Up to the first reset of the clock, if there is one."""
        self.stamps_ns = [source.stamps_ns[i] for epoch in self.epochs for i in epoch.frames]
        self.pair_stamps_ns = [source.pair_stamps_ns[i] for e in self.epochs for i in e.pairs]

    def __len__(self) -> int:
        return len(self.stamps_ns)

    @property
    def skipped(self) -> list[str]:
        """The names of the unreadable images and scans that have been met."""
        return self._source.skipped

    def odometry_source(self, setting: str) -> str:
        """Resolve the setting `odometry.source` for this recording."""
        stamps_ns = self.pair_stamps_ns or self.stamps_ns
        is_video = len(stamps_ns) > 1 and np.median(np.diff(stamps_ns)) < MAX_VIDEO_PERIOD_NS
        has_pairs, has_odometry = self.sensors.stereo is not None, self.odometry is not None
        return choose(setting, self.path, has_pairs, has_odometry, bool(is_video))

    def events(self) -> Iterator[Frame | PairFrame | Scan]:
        """Everything but the odometry, in time order. Of equal stamps, the frame comes last."""
        return (event for _, event in self._events())

    def events_with_odometry(self) -> Iterator[Event]:
        """The events, each after enough odometry to interpolate at its stamp."""
        for epoch, pairs in groupby(self._events(), lambda pair: pair[0]):
            yield from _with_samples(epoch, (event for _, event in pairs))

    def frames(self) -> Iterator[Frame]:
        any_read = False
        for epoch in self.epochs:
            for stamp_ns, images in self._source.read(epoch.frames):
                any_read = True
                yield _with_pose(epoch, Frame(stamp_ns, images))
        if not any_read:
            raise self._all_corrupt()

    def _events(self) -> Iterator[tuple[Epoch, Measurement]]:
        any_read, left_is_rig = False, self.sensors.left_is_rig
        for epoch, event in self._source.events_by_epoch(self.epochs):
            if isinstance(event, Frame):
                any_read = True
                yield epoch, _with_pose(epoch, event)
                continue
            yield epoch, event
            if left_is_rig and isinstance(event, PairFrame):
                any_read = True
                yield epoch, _with_pose(epoch, event.left_frame())
        if not any_read:
            raise self._all_corrupt()

    def _all_corrupt(self) -> CatslamError:
        return CatslamError(f"every frame of {self.path} has a corrupt image; copy it again")


def open_recording(
    path: Path, odometry: Path | None = None, config: Config | None = None
) -> Recording:
    """Detect what `path` is, and keep the frames that its odometry covers.

    A TUM file of odometry replaces the recording's own. `config.ros` chooses a bag's topics.
    """
    track, config = None if odometry is None else read_odometry(odometry), config or Config()
    try:
        if is_bag(path):
            source: Source = Bag(BagSurvey(path), config, has_odometry_file=track is not None)
        else:
            source = _open_source(path, config.depth_unit_m)
            if unused := choices_made(config.ros):
                log.warning(
                    "ignored %s: %s is not a bag; a rig.yaml describes the sensors of a folder",
                    *(", ".join(unused), path),
                )
    except OSError as error:
        raise CatslamError(f"cannot read {error.filename or path}: {error.strerror}") from None
    return Recording(path, source, track, config.odometry.file_frame)


def _open_source(path: Path, depth_unit_m: float) -> Source:
    if not path.exists():
        raise CatslamError(f"{path} does not exist; check the path")
    if not path.is_dir():
        if path.is_file() and path.suffix.lower() in video.SUFFIXES:
            return video.Video(path)
        raise CatslamError(
            f"{path} is not a known kind of recording; give {_KINDS} ({', '.join(video.SUFFIXES)})"
        )
    for holds, open_with_unit in _DEPTH_FOLDERS:
        if holds(path):
            return open_with_unit(path, depth_unit_m)
    for recognises, open_folder in _FOLDERS:
        if recognises(path):
            return open_folder(path)
    contents = entries(path)
    if choices := _nearest_recordings(contents):
        names = ", ".join(map(str, choices[:5])) + (", ..." if len(choices) > 5 else "")
        raise CatslamError(f"{path} has no images of its own; choose one of {names}")
    raise CatslamError(f"{path} {'has no images' if contents else 'is empty'}; give {_KINDS}")


def _nearest_recordings(paths: list[Path]) -> list[Path]:
    """Data sets unpack into a few levels of folders, such as KITTI's dataset/sequences/00."""
    for _ in range(MAX_SEARCH_DEPTH):
        if found := list(filter(_looks_like_recording, paths)):
            return found
        parents, paths = paths, []
        for parent in parents:
            with suppress(OSError):
                paths += entries(parent)
        del paths[MAX_SEARCH_WIDTH:]
    return []


def _looks_like_recording(path: Path) -> bool:
    try:
        if not path.is_dir():
            return path.suffix.lower() in video.SUFFIXES or is_bag(path)
        return is_bag(path) or any(
            recognises(path) for recognises, _ in (*_DEPTH_FOLDERS, *_FOLDERS)
        )
    except OSError:
        return False


def _with_pose(epoch: Epoch, frame: Frame) -> Frame:
    pose = epoch.odometry.at(frame.stamp_ns) if epoch.odometry else None
    return replace(frame, odom_from_base=pose)


def _with_samples(epoch: Epoch, events: Iterator[Measurement]) -> Iterator[Event]:
    """Samples that were no pose go out too, as on a robot, so that a long gap ends the session."""
    if not (track := epoch.odometry):
        yield from events
        return
    samples, lost_ns = track.samples(), deque(epoch.lost_ns)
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
        yield event


def _trimmed(source: Source, epochs: list[Epoch]) -> list[Epoch]:
    """An epoch with no usable frame is left out. It is an error if all are."""
    kept, errors = [], []
    for epoch in epochs:
        try:
            kept.append(_trim(source, epoch))
        except CatslamError as error:
            errors.append(error)
    if not kept:
        raise errors[0]
    for fault in errors:
        log.warning("left out a stretch between resets of the clock: %s", fault)
    return kept


def _trim(source: Source, epoch: Epoch) -> Epoch:
    frames, track = epoch.frames, epoch.odometry
    pairs_ns = source.pair_stamps_ns[epoch.pairs.start : epoch.pairs.stop]
    if not frames or (source.pair_stamps_ns and not pairs_ns) or (track is not None and not track):
        raise CatslamError("a camera or the odometry has no messages there")
    if pairs_ns:
        frames = _within(source.stamps_ns, frames, "stereo camera", pairs_ns[0], pairs_ns[-1], 0)
    if track and track.first_ns is not None and track.last_ns is not None:
        ends_ns = track.first_ns, track.last_ns
        frames = _within(source.stamps_ns, frames, "odometry", *ends_ns, END_TOLERANCE_NS)
    # From the last pair up to the first frame, to the first pair from the last frame on.
    first = max(bisect_right(pairs_ns, source.stamps_ns[frames[0]]) - 1, 0)
    last = bisect_left(pairs_ns, source.stamps_ns[frames[-1]])
    return replace(epoch, frames=frames, pairs=epoch.pairs[first : last + 1])


def _within(
    stamps_ns: list[int], indices: range, what: str, first_ns: int, last_ns: int, slack_ns: int
) -> range:
    stamps_ns = stamps_ns[indices.start : indices.stop]
    inside = indices[
        bisect_left(stamps_ns, first_ns - slack_ns) : bisect_right(stamps_ns, last_ns + slack_ns)
    ]
    spans = f"the images span {_span(stamps_ns)} and the {what} {_span([first_ns, last_ns])}"
    if not inside:
        raise CatslamError(
            f"the {what} does not overlap the images in time: {spans}; "
            "put both on one clock (a folder's times.txt gives its images their times)"
        )
    if outside := len(indices) - len(inside):
        log.warning("left out %d of %d frames with no %s: %s", outside, len(indices), what, spans)
    return inside


def _span(stamps_ns: list[int]) -> str:
    first, last = (format_stamp(stamps_ns[end])[:-6] for end in (0, -1))
    return f"{first} to {last} s"
