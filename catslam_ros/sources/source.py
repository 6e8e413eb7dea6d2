"""What each kind of recording provides."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator

from catslam_ros.arrays import Image
from catslam_ros.errors import CatslamError
from catslam_ros.geometry.camera import Rig

log = logging.getLogger(__name__)

MAX_PIXELS = 50_000_000


class Source(ABC):
    """Images in time order. A new kind of input is a subclass, detected in recording.py."""

    def __init__(self, kind: str, rig: Rig, stamps_ns: list[int]) -> None:
        self.kind = kind
        self.rig = rig
        self.stamps_ns = stamps_ns
        self.skipped: list[str] = []

    @abstractmethod
    def read(self, wanted: range) -> Iterator[tuple[int, tuple[Image, ...]]]:
        """The stamp and images of each wanted frame, by index, but for those that are corrupt."""

    def skip(self, name: str) -> None:
        if name not in self.skipped:
            self.skipped.append(name)
            log.warning("skipped %s: it is corrupt or unreadable", name)


def check_size(name: object, width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise too_large(name)


def too_large(name: object) -> CatslamError:
    return CatslamError(
        f"{name} is over the limit of {MAX_PIXELS // 10**6} megapixels; scale the images down"
    )
