"""Open any kind of recording, and join its images with odometry."""

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from catslam_ros.config import Config
from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import entries, list_images
from catslam_ros.formats.tum import format_stamp, read_odometry
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.track import END_TOLERANCE_NS, OdometryTrack
from catslam_ros.records import Event, Frame, OdometrySample, StereoFrame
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
from catslam_ros.sources.source import Source

log = logging.getLogger(__name__)

MAX_VIDEO_PERIOD_NS = 300_000_000
"""Images further apart than this overlap too little to estimate motion from."""
MAX_SEARCH_DEPTH, MAX_SEARCH_WIDTH = 3, 200
_KINDS = "a bag, a KITTI odometry, EuRoC, New College or rig folder, a folder of images or a video"
_FOLDERS: tuple[tuple[Callable[[Path], object], Callable[[Path], Source]], ...] = (
    (is_rig_folder, open_rig_folder),
    (is_kitti, open_kitti),
    (is_euroc, open_euroc),
    (is_new_college, open_new_college),
    (is_stereo_folder, open_stereo_folder),
    (list_images, open_image_folder),
)


class Recording:
    """Frames in time order, decoded as they are asked for.

    A corrupt image is found only then, so it still counts in `stamps_ns` and the length.
    """

    def __init__(self, path: Path, source: Source, odometry: OdometryTrack | None) -> None:
        self.path = path
        self.kind = source.kind
        self.sensors = source.sensors
        self.rig = source.sensors.rig
        self.laser_mounts = source.laser_mounts
        self.odometry = source.odometry if odometry is None else odometry
        self._source = source
        self._wanted = _wanted(source, self.odometry)
        self.stamps_ns = source.stamps_ns[self._wanted.start : self._wanted.stop]
        # From the last pair up to the first frame, to the first pair from the last frame on.
        pairs_ns = source.pair_stamps_ns
        first = max(bisect_right(pairs_ns, self.stamps_ns[0]) - 1, 0)
        self._pairs = range(len(pairs_ns))[first : bisect_left(pairs_ns, self.stamps_ns[-1]) + 1]
        self.pair_stamps_ns = pairs_ns[self._pairs.start : self._pairs.stop]

    def __len__(self) -> int:
        return len(self.stamps_ns)

    @property
    def skipped(self) -> list[str]:
        """The names of the unreadable images and scans that have been met."""
        return self._source.skipped

    def odometry_source(self, setting: str) -> str:
        """Resolve the setting `odometry.source` for this recording."""
        if setting == "external" and self.odometry is None:
            raise CatslamError(f"{self.path} has no odometry; give it with --odometry FILE.tum")
        if setting == "stereo" and self.sensors.stereo is None:
            raise CatslamError(f"{self.path} has no stereo camera; leave odometry.source as auto")
        if setting != "auto":
            return setting
        stamps_ns = self.pair_stamps_ns or self.stamps_ns
        is_video = len(stamps_ns) > 1 and np.median(np.diff(stamps_ns)) < MAX_VIDEO_PERIOD_NS
        if self.sensors.stereo and (is_video or self.odometry is None):
            return "stereo"
        if self.odometry is not None:
            return "external"
        return "scanline" if is_video else "steps"

    def events(self) -> Iterator[Frame | StereoFrame | Scan]:
        """Everything but the odometry, in time order. Of equal stamps, the frame comes last."""
        any_read, left_is_rig = False, self.sensors.left_is_rig
        for event in self._source.events(self._wanted, self._pairs):
            if isinstance(event, Frame):
                any_read = True
                yield self._with_odometry(event)
                continue
            yield event
            if left_is_rig and isinstance(event, StereoFrame):
                any_read = True
                yield self._with_odometry(event.left_frame())
        if not any_read:
            raise self._all_corrupt()

    def events_with_odometry(self) -> Iterator[Event]:
        """The events, each after enough odometry to interpolate at its stamp."""
        samples = self.odometry.samples() if self.odometry else iter(())
        sent: OdometrySample | None = None
        for event in self.events():
            while self.odometry and (sent is None or sent.stamp_ns < event.stamp_ns):
                sample = next(samples, None)
                if sample is None:
                    # An image may be stamped a rounding error after the last pose.
                    if sent and self.odometry.covers(event.stamp_ns):
                        yield (sent := OdometrySample(event.stamp_ns, sent.xyz_quat))
                    break
                yield (sent := OdometrySample(*sample))
            yield event

    def frames(self) -> Iterator[Frame]:
        any_read = False
        for stamp_ns, images in self._source.read(self._wanted):
            any_read = True
            yield self._with_odometry(Frame(stamp_ns, images))
        if not any_read:
            raise self._all_corrupt()

    def _with_odometry(self, frame: Frame) -> Frame:
        pose = self.odometry.at(frame.stamp_ns) if self.odometry else None
        return replace(frame, odom_from_base=pose)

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
            source = _open_source(path)
            if unused := choices_made(config.ros):
                log.warning(
                    "ignored %s: %s is not a bag; a rig.yaml describes the sensors of a folder",
                    *(", ".join(unused), path),
                )
    except OSError as error:
        raise CatslamError(f"cannot read {error.filename or path}: {error.strerror}") from None
    return Recording(path, source, track)


def _open_source(path: Path) -> Source:
    if not path.exists():
        raise CatslamError(f"{path} does not exist; check the path")
    if not path.is_dir():
        if path.is_file() and path.suffix.lower() in video.SUFFIXES:
            return video.Video(path)
        raise CatslamError(
            f"{path} is not a known kind of recording; give {_KINDS} ({', '.join(video.SUFFIXES)})"
        )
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
        return is_bag(path) or any(recognises(path) for recognises, _ in _FOLDERS)
    except OSError:
        return False


def _wanted(source: Source, odometry: OdometryTrack | None) -> range:
    """The indices of the frames that the stereo pairs and the odometry span, if there are any."""
    wanted = range(len(source.stamps_ns))
    if pairs_ns := source.pair_stamps_ns:
        wanted = _within(source.stamps_ns, wanted, "stereo camera", pairs_ns[0], pairs_ns[-1], 0)
    if odometry and odometry.first_ns is not None and odometry.last_ns is not None:
        ends_ns = odometry.first_ns, odometry.last_ns
        wanted = _within(source.stamps_ns, wanted, "odometry", *ends_ns, END_TOLERANCE_NS)
    return wanted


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
