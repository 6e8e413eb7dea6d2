"""A video file from one uncalibrated camera."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2

from catslam_ros.arrays import Image
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Camera
from catslam_ros.records import Sensors
from catslam_ros.sources.source import Source, check_size
from catslam_ros.sources.text import SECOND_NS

log = logging.getLogger(__name__)

SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts")

# Silence FFmpeg. OpenCV reads this only once, when the process first touches a video.
os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")


class Video(Source):
    def __init__(self, path: Path) -> None:
        self._path = path
        with _capture(path) as capture:
            stated = (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT)
            check_size(path, *(int(capture.get(side)) for side in stated))
            rate_hz, declared = capture.get(cv2.CAP_PROP_FPS), capture.get(cv2.CAP_PROP_FRAME_COUNT)
            decoded, image = capture.read()
        if not decoded or not 0 < rate_hz < 10_000:
            raise CatslamError(
                f"{path} is not a video that can be decoded; "
                "copy it again, or convert it to MP4 or to a folder of images"
            )
        count = _count_frames(path)
        if count < declared:
            log.warning(
                "%s holds %d of the %d frames it declares; if it is damaged, times after the gap "
                "are too early",
                path,
                count,
                declared,
            )
        stamps_ns = [round(index * SECOND_NS / rate_hz) for index in range(count)]
        super().__init__("video", Sensors((Camera(image.shape[1], image.shape[0]),)), stamps_ns)

    def read(self, wanted: range) -> Iterator[tuple[int, tuple[Image, ...]]]:
        with _capture(self._path) as capture:
            # Seeking is inexact in many codecs.
            for _ in range(wanted.start):
                capture.grab()
            for index in wanted:
                decoded, image = capture.read()
                if decoded:
                    yield self.stamps_ns[index], (cv2.cvtColor(image, cv2.COLOR_BGR2GRAY),)
                else:
                    self.skip(f"{self._path.name} frame {index}")


def _count_frames(path: Path) -> int:
    """Count packets without decoding them. The count in the header is often an estimate."""
    with _capture(path) as capture:
        capture.set(cv2.CAP_PROP_FORMAT, -1)
        return sum(iter(capture.grab, False))


@contextmanager
def _capture(path: Path) -> Iterator[cv2.VideoCapture]:
    """Open a video with OpenCV's own complaints kept off stderr."""
    logger = getattr(cv2.utils, "logging", cv2)  # the functions moved after OpenCV 4.8
    level = logger.getLogLevel()
    logger.setLogLevel(0)
    try:
        # An absolute path, so that a colon in the name is not taken for a protocol.
        capture = cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)
    finally:
        logger.setLogLevel(level)
    try:
        yield capture
    finally:
        capture.release()
