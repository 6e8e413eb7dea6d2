"""Open any kind of recording, and join its images with odometry."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.geometry.clouds import Scan
from catslam_ros.odometry.track import OdometryTrack
from catslam_ros.records import Event, Frame, OdometrySample, Sensors, StereoFrame
from catslam_ros.sources import video
from catslam_ros.sources.image_files import entries, find, list_images
from catslam_ros.sources.image_folder import open_image_folder
from catslam_ros.sources.kitti import is_kitti, open_kitti
from catslam_ros.sources.rig_folder import RIG_FILE, open_rig_folder
from catslam_ros.sources.source import Source
from catslam_ros.sources.tum import format_stamp, read_odometry

log = logging.getLogger(__name__)

MAX_VIDEO_PERIOD_NS = 300_000_000
"""Images further apart than this overlap too little to estimate motion from."""
_KINDS = "a KITTI folder, a rig folder, a folder of images or a video"


class Recording:
    """Frames in time order, decoded as they are asked for.

    A corrupt image is found only then, so it still counts in `stamps_ns` and the length.
    """

    def __init__(self, path: Path, source: Source, odometry: OdometryTrack | None) -> None:
        self.path = path
        self.kind = source.kind
        self.rig = source.rig
        self.sensors = Sensors(source.rig)
        self.laser_mounts: dict[str, tuple[float, ...]] = {}
        self.odometry = odometry
        self._source = source
        self._wanted = _covered(source.stamps_ns, odometry)
        self.stamps_ns = source.stamps_ns[self._wanted.start : self._wanted.stop]

    def __len__(self) -> int:
        return len(self.stamps_ns)

    @property
    def skipped(self) -> list[str]:
        """The names of the unreadable images that `frames` has met."""
        return self._source.skipped

    def odometry_source(self, setting: str) -> str:
        """Resolve the setting `odometry.source` for this recording."""
        if setting == "external" and self.odometry is None:
            raise CatslamError(f"{self.path} has no odometry; give it with --odometry FILE.tum")
        if setting == "stereo" and self.sensors.stereo is None:
            raise CatslamError(f"{self.path} has no stereo camera; leave odometry.source as auto")
        if setting != "auto":
            return setting
        is_video = len(self) > 1 and np.median(np.diff(self.stamps_ns)) < MAX_VIDEO_PERIOD_NS
        if self.sensors.stereo and (is_video or self.odometry is None):
            return "stereo"
        if self.odometry is not None:
            return "external"
        return "scanline" if is_video else "steps"

    def events(self) -> Iterator[Frame | StereoFrame | Scan]:
        """Everything but the odometry, in time order. Of equal stamps, the frame comes last."""
        return self.frames()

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
            yield Frame(stamp_ns, images, self.odometry.at(stamp_ns) if self.odometry else None)
        if not any_read:
            raise CatslamError(f"every frame of {self.path} has a corrupt image; copy it again")


def open_recording(path: Path, odometry: Path | None = None) -> Recording:
    """Detect what `path` is. With a TUM file of odometry, keep the frames that it covers."""
    try:
        source = _open_source(path)
    except OSError as error:
        raise CatslamError(f"cannot read {error.filename or path}: {error.strerror}") from None
    return Recording(path, source, None if odometry is None else read_odometry(odometry))


def _open_source(path: Path) -> Source:
    if not path.exists():
        raise CatslamError(f"{path} does not exist; check the path")
    if not path.is_dir():
        if path.is_file() and path.suffix.lower() in video.SUFFIXES:
            return video.Video(path)
        raise CatslamError(
            f"{path} is not a known kind of recording; give {_KINDS} ({', '.join(video.SUFFIXES)})"
        )
    if rig_file := find(path, RIG_FILE):
        return open_rig_folder(rig_file)
    if is_kitti(path):
        return open_kitti(path)
    if list_images(path):
        return open_image_folder(path)
    contents = entries(path)
    if choices := [entry for entry in contents if _looks_like_recording(entry)]:
        names = ", ".join(map(str, choices[:5])) + (", ..." if len(choices) > 5 else "")
        raise CatslamError(f"{path} has no images of its own; choose one of {names}")
    raise CatslamError(f"{path} {'has no images' if contents else 'is empty'}; give {_KINDS}")


def _looks_like_recording(path: Path) -> bool:
    if not path.is_dir():
        return path.suffix.lower() in video.SUFFIXES
    try:
        return bool(find(path, RIG_FILE) or is_kitti(path) or list_images(path))
    except OSError:
        return False


def _covered(stamps_ns: list[int], odometry: OdometryTrack | None) -> range:
    """The indices of the frames that have odometry, or all of them if none was given."""
    if odometry is None:
        return range(len(stamps_ns))
    inside = [index for index, stamp_ns in enumerate(stamps_ns) if odometry.covers(stamp_ns)]
    spans = (
        f"the images span {_span(stamps_ns)} and "
        f"the odometry {_span([stamp_ns for stamp_ns, _ in odometry.samples()])}"
    )
    if not inside:
        raise CatslamError(
            f"the odometry does not overlap the images in time: {spans}; "
            "put both on one clock (a folder's times.txt gives its images their times)"
        )
    if outside := len(stamps_ns) - len(inside):
        log.warning("left out %d of %d frames with no odometry: %s", outside, len(stamps_ns), spans)
    return range(inside[0], inside[-1] + 1)


def _span(stamps_ns: list[int]) -> str:
    first, last = (format_stamp(stamps_ns[end])[:-6] for end in (0, -1))
    return f"{first} to {last} s"
