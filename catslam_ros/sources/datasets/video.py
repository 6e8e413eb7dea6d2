"""A video file from one uncalibrated camera."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np

from catslam_ros.errors import CatslamError
from catslam_ros.formats.image_files import check_size, quiet_opencv
from catslam_ros.formats.text import SECOND_NS
from catslam_ros.geometry.camera import Camera
from catslam_ros.records.events import Event, Frame, Sensors
from catslam_ros.sensors.kinds.cameras import RIG
from catslam_ros.sources.source import Segment, Source

log = logging.getLogger(__name__)

SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts")

# Silence FFmpeg. OpenCV reads this only once, when the process first touches a video.
os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")


class Video(Source):
    """A source that reads a video file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            str(path.resolve()).encode()  # OpenCV would crash.
        except UnicodeEncodeError:
            raise CatslamError(f"{path} has accents that are not UTF-8; rename it") from None
        with _capture(path) as capture:
            stated = (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT)
            check_size(path, *(int(capture.get(side)) for side in stated))
            rate_hz, declared = capture.get(cv2.CAP_PROP_FPS), capture.get(cv2.CAP_PROP_FRAME_COUNT)
            decoded, image = capture.read()
        times_ms = _packet_times_ms(path) if decoded else []
        if not times_ms or not 0 < rate_hz < 10_000:
            raise CatslamError(
                f"{path} is not a video that can be decoded; "
                "copy it again, or convert it to MP4 or to a folder of images"
            )
        stamps_ns = frame_stamps_ns(times_ms, rate_hz)
        # Some headers give a duration times a rate, which overstates a rate that varies.
        if max(len(stamps_ns), round(stamps_ns[-1] * rate_hz / SECOND_NS) + 1) < declared:
            log.warning(
                "%s holds %d of the %d frames it declares, so it may be damaged or cut short",
                *(path, len(stamps_ns), declared),
            )
        sensors = Sensors((Camera(image.shape[1], image.shape[0]),))
        super().__init__("video", sensors, [Segment({RIG.name: stamps_ns})])

    def events(self, segments: Sequence[Segment]) -> Iterator[tuple[Segment, Event]]:
        (segment,) = segments
        stamps_ns = self.segments[0].stamps_ns[RIG.name]
        wanted = segment.indices(RIG.name, stamps_ns)
        with _capture(self._path) as capture:
            # Seeking is inexact in many codecs.
            for _ in range(wanted.start):
                capture.grab()
            for index in wanted:
                decoded, image = capture.read()
                if decoded:
                    grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
                    yield segment, Frame(stamps_ns[index], (grey,))
                else:
                    self.skip(f"{self._path.name} frame {index}")


def frame_stamps_ns(packet_times_ms: list[float], rate_hz: float) -> list[int]:
    """At the stated rate, unless the packets stray from it by over a frame, as a phone's may.

    Packets come in the order of decoding. Some containers round their times, or omit them.
    """
    steady_ns = [round(index * SECOND_NS / rate_hz) for index in range(len(packet_times_ms))]
    own_ns = np.rint(1e6 * (np.sort(packet_times_ms) - min(packet_times_ms))).astype(np.int64)
    varies = np.abs(own_ns - steady_ns).max() > SECOND_NS / rate_hz
    return own_ns.tolist() if varies and np.diff(own_ns).all() else steady_ns


def _packet_times_ms(path: Path) -> list[float]:
    """One for each frame, without decoding it. The count in the header is often an estimate."""
    with _capture(path) as capture:
        capture.set(cv2.CAP_PROP_FORMAT, -1)
        return [capture.get(cv2.CAP_PROP_POS_MSEC) for _ in iter(capture.grab, False)]


@contextmanager
def _capture(path: Path) -> Iterator[cv2.VideoCapture]:
    with quiet_opencv():
        # An absolute path, so that a colon in the name is not taken for a protocol.
        capture = cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)
    try:
        yield capture
    finally:
        capture.release()
